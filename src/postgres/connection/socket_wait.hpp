#pragma once

#include "core/time.hpp"
#include "postgres/connection/libpq.hpp"

#include <copool/core/detail/stop.hpp>
#include <copool/core/error.hpp>

namespace copool::detail {

/// What ends a blocking wait for a server. The deadline is on the steady clock.
struct WaitLimit {
  static WaitLimit within(Duration timeout, const StopFlag* flag = nullptr) {
    return {flag, timeout == no_timeout ? never : after(std::chrono::steady_clock::now(), timeout)};
  }
  bool stopped() const noexcept { return stop != nullptr && stop->requested(); }
  bool reached() const noexcept {
    return stopped() || std::chrono::steady_clock::now() >= deadline;
  }

  const StopFlag* stop = nullptr;
  TimePoint deadline = never;
};

/// What a step fails with once its call has been stopped. The pool replaces it with the reason.
inline DbError call_stopped() {
  return {DbError::Cancelled, "the call timed out or was cancelled"};
}

/// Waits for `poll`'s `event` on the connection's socket. False if the limit came first.
bool await_socket(PGconn* connection, short event, const WaitLimit& limit);

/// Waits until `PQgetResult` will not block. False if the limit came first.
bool await_result(PGconn* connection, const WaitLimit& limit);

/// Runs copool's own SQL, and returns the last result. After `Timeout` the connection is of no use.
Result<PgResult> run_within(PGconn* connection, const std::string& sql, const WaitLimit& limit);

}  // namespace copool::detail
