#pragma once

#include "sqlite/connection/session.hpp"
#include "sqlite/files/files.hpp"
#include "sqlite/storage/pool_context.hpp"

namespace copool::detail {

inline constexpr std::size_t most_readers = 1024;

/// Refuses a nonsensical option, by name.
void validate(const DbPoolOptions& options);

/// How a pool with these options opens `file`.
OpenParameters parameters_for(const DbPoolOptions& options, fs::path file, int flags);

/// Sets a new connection up for `role`, `on_connect` included.
void configure(Session& session, const PoolContext& context, Role role);

/// Puts the file into the mode that the options ask for, and returns the mode then in effect.
JournalMode choose_journal_mode(Session& writer, const DbPoolOptions& options, bool mounted_alone);

/// Makes the connection read the file's header and schema, and with that recover from a crash.
void warm_up(Session& session);

/// A failure to open `file`, with the path and the likely cause in its message.
DbError explain_open_failure(const DbError& error, const fs::path& file, bool for_writing);

}  // namespace copool::detail
