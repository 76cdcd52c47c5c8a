#pragma once

#include "core/log.hpp"
#include "postgres/connection/libpq.hpp"

#include <copool/core/error.hpp>

#include <span>
#include <string>

namespace copool::detail {

/// The user's values that a server's message could repeat.
struct BoundValues {
  std::span<const std::string> known = {};
  /// There are others, which are no longer at hand.
  enum class Others : std::uint8_t {
    None,
    EarlierStatements,
    NativeStatement,
    CopiedRows
  } others = Others::None;
};

bool is_failure(const PGresult* result) noexcept;
/// Whether a failure is one after which the connection closes.
bool ends_session(const PGresult* failure) noexcept;
bool is_warning(const PGresult* notice) noexcept;
/// The function of the server's own source code that raised the message.
std::string_view raised_by(const PGresult* result) noexcept;

/// The text of an error or a warning, on one line, with `$1`, `$2` and so on in place of `values`.
std::string server_text(const PGresult* result, const BoundValues& values = {});
/// An `Sql` error with that text and the SQLSTATE, which names the statement.
DbError server_error(const PGresult* result, std::string_view sql, const BoundValues& values = {});

/// Sends the warnings of a connection that carries no user's values to `log`, which must outlive
/// it.
void log_warnings(PGconn* connection, const Log& log) noexcept;

}  // namespace copool::detail
