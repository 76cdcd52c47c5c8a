#pragma once

#include <copool/core/detail/closure.hpp>
#include <copool/core/detail/stop.hpp>

#include <spdlog/fmt/fmt.h>
#include <sqlite3.h>

namespace copool::detail {

// Blocking code fails by throwing `SqlError`. `attempt` turns that into a `Result` at its edge.

template <class... Args>
[[noreturn]] void raise(DbError::Kind kind, fmt::format_string<Args...> format, Args&&... args) {
  throw SqlError({kind, fmt::format(format, std::forward<Args>(args)...)});
}

template <class T>
T or_throw(Result<T> result) {
  if (!result) throw SqlError(std::move(result.error()));
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

template <class F>
ResultOf<F> attempt(F&& work) noexcept {
  try {
    return invoke_closure(work);
  } catch (...) {
    return std::unexpected(current_error("the operation"));
  }
}

constexpr int primary(int code) { return code & 0xff; }

/// Whether the code means damage that SQL cannot repair.
constexpr bool is_damage(int code) {
  return primary(code) == SQLITE_NOTADB ||
         (primary(code) == SQLITE_CORRUPT && code != SQLITE_CORRUPT_VTAB &&
          code != SQLITE_CORRUPT_INDEX);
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

/// For a child process's copy of an operation that was under way at the fork.
inline DbError interrupted_by_fork(bool writes) {
  const DbError error(DbError::Closed,
                      "the process forked while this call was under way, and the call goes on in "
                      "the parent only");
  return writes ? error.with_outcome_unknown() : error;
}

inline DbError stop_error(Stop why) {
  if (why == Stop::TimedOut) return {DbError::Timeout, "the operation's timeout passed"};
  if (why == Stop::ContextDestroyed)
    return {DbError::Closed, "an executor's context was destroyed"};
  return {DbError::Cancelled, "the call was cancelled"};
}

inline void throw_if_stopped(const StopFlag& stop) {
  if (stop.requested()) throw SqlError(stop_error(stop.reason()));
}

/// The point of no return: throws if the work was stopped, and otherwise it no longer can be.
inline void begin_commit_or_throw(StopFlag& stop) {
  if (!stop.begin_commit()) throw SqlError(stop_error(stop.reason()));
}

}  // namespace copool::detail
