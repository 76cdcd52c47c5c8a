#pragma once

#include "postgres/connection/session.hpp"

namespace copool::detail {

/// Makes and holds a session for one thread, while any other thread can interrupt it.
class PgSessionSlot {
 public:
  /// Connects within `timeout`, checks the option `settings`, and runs `on_connect`. It blocks, and
  /// fails with `Acquire` or `Cancelled`.
  Result<void> connect(const PgTarget& target, StopFlag& stop, Duration timeout = no_timeout);
  /// Null unless it is connected.
  PgSession* get() const noexcept { return session_.get(); }
  std::unique_ptr<PgSession> take() noexcept;

  // For any thread.
  void interrupt() noexcept;
  void close_socket() noexcept;

 private:
  Result<void> set_up(const PgTarget& target, StopFlag& stop, Duration timeout);

  /// Held to change `session_`, and to use it from another thread.
  Mutex mutex_;
  std::unique_ptr<PgSession> session_;
};

}  // namespace copool::detail
