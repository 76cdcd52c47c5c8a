#pragma once

#include <copool/core/detail/closure.hpp>
#include <copool/core/detail/stop.hpp>

#include <spdlog/fmt/fmt.h>

namespace copool::detail {

// Blocking code fails by throwing `SqlError`. `attempt` turns that into a `Result`.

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

inline DbError context_destroyed() {
  return {DbError::Closed, "an executor's context was destroyed"};
}

/// The error of work that was stopped.
inline DbError stop_error(Stop why) {
  if (why == Stop::TimedOut) return {DbError::Timeout, "the operation's timeout passed"};
  if (why == Stop::ContextDestroyed) return context_destroyed();
  return {DbError::Cancelled, "the call was cancelled"};
}

inline void throw_if_stopped(const StopFlag& stop) {
  if (stop.requested()) throw SqlError(stop_error(stop.reason()));
}

/// Throws if the work was stopped. Otherwise it can no longer be stopped.
inline void begin_commit_or_throw(StopFlag& stop) {
  if (!stop.begin_commit()) throw SqlError(stop_error(stop.reason()));
}

/// The error of a child process's copy of an operation that was running at the fork.
inline DbError interrupted_by_fork(bool writes) {
  const DbError error(DbError::Closed,
                      "the process forked while this call was under way, and the call goes on in "
                      "the parent only");
  return writes ? error.with_outcome_unknown() : error;
}

}  // namespace copool::detail
