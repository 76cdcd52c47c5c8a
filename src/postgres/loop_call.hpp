#pragma once

#include "core/thread/blocking_queue.hpp"
#include "postgres/connection/session.hpp"

#include <copool/postgres/detail/call.hpp>

#include <boost/asio/posix/stream_descriptor.hpp>

namespace copool::detail {

/// Runs one connection's one-statement calls on the event loop, and passes a call to the
/// connection's thread if it is stopped or might have to wait. Thread-safe.
///
/// It is shared, since a call can end, and take the connection with it, while another thread is
/// about to use this. The session and the queue are touched only while there is a call.
class PgLoopCall final : public std::enable_shared_from_this<PgLoopCall> {
 public:
  /// Tells one call's time on the loop from the next one's.
  using Turn = std::uint64_t;

  PgLoopCall(PgSession& session, BlockingQueue& queue) : session_(session), queue_(queue) {}

  /// What a session needs to know of `call`, wherever it runs.
  static PgSession::Call describe_call(PgCall& call);

  /// Takes `call` if it can run on `executor`'s loop. `send` must then follow.
  std::optional<Turn> try_take(PgCall& call, const asio::any_io_executor& executor);
  void send(Turn turn) noexcept;
  /// Passes the call, if there is one, to the thread. It then needs no event loop to end.
  void move_to_thread() noexcept;
  /// Call before the session is destroyed.
  void stop_watching() noexcept;

 private:
  void on_input(Turn turn) noexcept;
  /// Does what the call needs. Returns it if the caller must `end` it, once the lock is released.
  PgCall* proceed(PgSession::Needs needs) noexcept REQUIRES(mutex_);
  static void end(PgCall* call) noexcept;
  /// While the socket is watched, the answers to closures would also wake the loop.
  void release_socket() noexcept REQUIRES(mutex_);

  PgSession& session_;
  BlockingQueue& queue_;

  /// Held for each step, none of which waits.
  Mutex mutex_;
  PgCall* call_ GUARDED_BY(mutex_) = nullptr;
  Turn turn_ GUARDED_BY(mutex_) = 0;
  /// It does not own its descriptor.
  std::optional<asio::posix::stream_descriptor> socket_ GUARDED_BY(mutex_);
};

}  // namespace copool::detail
