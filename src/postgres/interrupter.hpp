#pragma once

#include "postgres/libpq.hpp"

namespace copool::detail {

/// Lets any thread stop a connection whose own thread is blocked in libpq. Nothing here blocks.
///
/// A cancel request names a session, not a statement, and may arrive late. So a connection that has
/// been interrupted is never used again.
class Interrupter {
 public:
  /// Throws `std::system_error` if the process has no descriptor to spare.
  explicit Interrupter(PGconn* connection);
  Interrupter(const Interrupter&) = delete;
  Interrupter& operator=(const Interrupter&) = delete;
  ~Interrupter();

  /// Asks the server to cancel whatever the connection is running.
  void interrupt() noexcept;
  /// Cuts the link, which ends the wait for a server that does not answer.
  void sever() noexcept;

  /// True if it has been interrupted, or there is something to read.
  bool disturbed() const noexcept;

 private:
  struct Requests;

  const std::shared_ptr<Requests> requests_;
  /// A duplicate, since libpq closes its own when the link fails and the number is then reused.
  const int socket_;
};

}  // namespace copool::detail
