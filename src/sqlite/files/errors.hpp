#pragma once

#include "core/errors.hpp"

#include <sqlite3.h>

namespace copool::detail {

/// The primary part of one of SQLite's extended result codes.
constexpr int primary(int code) { return code & 0xff; }

/// Whether the code means damage that SQL cannot repair.
constexpr bool is_damage(int code) {
  return primary(code) == SQLITE_NOTADB ||
         (primary(code) == SQLITE_CORRUPT && code != SQLITE_CORRUPT_VTAB &&
          code != SQLITE_CORRUPT_INDEX);
}

/// After these, SQLite may or may not have rolled back, so the call fails in either case.
constexpr bool is_fatal(int code) {
  const int kind = primary(code);
  return kind == SQLITE_FULL || kind == SQLITE_IOERR || kind == SQLITE_NOMEM ||
         kind == SQLITE_INTERRUPT || is_damage(code);
}

constexpr bool is_sync_failure(int code) {
  return code == SQLITE_IOERR_FSYNC || code == SQLITE_IOERR_DIR_FSYNC;
}

inline DbError sqlite_error(int code, std::string message) {
  const DbError::Kind kind = is_damage(code)                ? DbError::Corrupt
                             : primary(code) == SQLITE_BUSY ? DbError::Busy
                                                            : DbError::Sql;
  return DbError(kind, std::move(message)).with_sqlite_code(code);
}

inline std::string moved_away(std::string_view file) {
  return fmt::format("{} was deleted or replaced while the pool had it open: reopen the pool",
                     file);
}

inline DbError lost_transaction() {
  return {DbError::Sql, "the transaction was rolled back while the closure was running"};
}

inline DbError not_open() { return {DbError::Closed, "the pool is not open"}; }

}  // namespace copool::detail
