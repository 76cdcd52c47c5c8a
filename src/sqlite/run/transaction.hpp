#pragma once

#include "sqlite/storage/database.hpp"

#include <copool/sqlite/detail/call.hpp>

namespace copool::detail {

// What happens to one call on its connection. Each of these blocks, holds no lock of the engine's,
// and leaves its outcome in `call.status`.

/// Runs a read in the worker's snapshot, which it opens if need be and leaves open.
void run_read(Database& database, WorkerId worker, Call& call) noexcept;

/// Runs a write in a transaction of its own, and commits it or rolls it back.
/// `following`: it was already queued when the write before it found the file in its place.
void run_write(Database& database, Call& call, bool following) noexcept;

/// Runs a batched write under a savepoint in the writer's transaction, which it opens if need be.
/// False if that transaction is gone, and with it the work of the members before.
bool run_member(Database& database, Call& call) noexcept;

/// Commits the writer's transaction, or rolls it back.
Result<void> commit(Database& database, bool following = false) noexcept;

}  // namespace copool::detail
