#pragma once

#include "postgres/connection/libpq.hpp"

namespace copool::detail {

/// Lets any thread stop a connection whose own thread is blocked in libpq. Only `disarm` blocks.
///
/// A cancel request names a session, not a statement. So an interrupted connection is used again
/// only once the server has confirmed every request, after which none can hit a later statement.
class Interrupter {
 public:
  /// Throws `std::system_error` if the process has no descriptor to spare.
  explicit Interrupter(PGconn* connection);
  Interrupter(const Interrupter&) = delete;
  Interrupter& operator=(const Interrupter&) = delete;
  ~Interrupter();

  /// For the connection's thread: `interrupt` has an effect between these two. `disarm` waits for a
  /// request that is on its way, and is false if one may still arrive or the socket was closed.
  void arm() noexcept;
  [[nodiscard]] bool disarm() noexcept;
  /// Makes sure that `disarm` will not wait. False, with no effect, if a request is on its way.
  [[nodiscard]] bool try_disarm() noexcept;

  /// Asks the server to cancel whatever the connection is running.
  void interrupt() noexcept;
  /// Closes the socket, which ends the wait for a server that does not answer.
  void close_socket() noexcept;

  /// True if there is something to read, or the connection has ended.
  bool has_input() const noexcept;
  /// It stays open for as long as this exists.
  int socket() const noexcept { return socket_; }

 private:
  struct Requests;

  const std::shared_ptr<Requests> requests_;
  /// A duplicate, since libpq closes its own when the connection fails and the number is then
  /// reused.
  const int socket_;
};

}  // namespace copool::detail
