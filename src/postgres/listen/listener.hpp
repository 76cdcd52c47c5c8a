#pragma once

#include "core/async/context_binding.hpp"
#include "core/waiter_queue.hpp"
#include "postgres/connection/connect.hpp"

#include <copool/postgres/listener.hpp>

#include <boost/asio/posix/stream_descriptor.hpp>
#include <deque>

namespace copool::detail {

/// The state of a `PgListener`. The event loop watches its socket, and only a connect takes a
/// thread. Thread-safe.
class PgListenerImpl final : public std::enable_shared_from_this<PgListenerImpl> {
 public:
  class Next;

  /// One whose `next` fails with `error`.
  explicit PgListenerImpl(DbError error) : end_(std::move(error)) {}
  PgListenerImpl(asio::any_io_executor executor, PgTarget target, std::vector<std::string> channels)
      : binding_(std::in_place, std::move(executor)),
        target_(std::move(target)),
        channels_(std::move(channels)) {}
  ~PgListenerImpl();

  /// Call once, before anything else.
  void start();
  /// Drops the connection, and makes another.
  void reconnect();
  /// `next` fails with `reason` once the queue is empty. It does not wait for a connect.
  void close(DbError reason) noexcept;

 private:
  void wait(Next& next);
  void withdraw(Next& next);

  void connect() REQUIRES(mutex_);
  void connected(Result<PgEndpoint> outcome);
  /// Asks whether the server is read-only, as a primary that has been replaced may be.
  void check_role() REQUIRES(mutex_);
  void retry_later(const DbError& cause) REQUIRES(mutex_);
  void disconnect() noexcept REQUIRES(mutex_);
  void end(DbError reason) noexcept REQUIRES(mutex_);
  /// Queues what has arrived, and arranges to be called again.
  void read() REQUIRES(mutex_);
  void add(PgNotification notification) REQUIRES(mutex_);
  void serve() REQUIRES(mutex_);

  /// Empty for a listener that only holds an error.
  std::optional<ContextBinding> binding_;
  const PgTarget target_;
  const std::vector<std::string> channels_;
  /// Shared with a connect's thread, which does not keep the listener alive.
  const std::shared_ptr<StopFlag> stop_ = std::make_shared<StopFlag>();

  Mutex mutex_;
  std::optional<DbError> end_ GUARDED_BY(mutex_);
  PgHandle connection_ GUARDED_BY(mutex_);
  /// Counts the disconnects, to tell a handler that is out of date.
  std::uint64_t generation_ GUARDED_BY(mutex_) = 0;
  /// A duplicate of the connection's, since libpq closes its own when the connection fails.
  std::optional<asio::posix::stream_descriptor> socket_ GUARDED_BY(mutex_);
  /// For the next connect or, while connected, the next `check_role`.
  std::unique_ptr<Alarm> retry_ GUARDED_BY(mutex_);
  /// Zero unless the last connect failed.
  Duration retry_delay_ GUARDED_BY(mutex_){};
  std::deque<PgNotification> queue_ GUARDED_BY(mutex_);
  std::size_t queued_bytes_ GUARDED_BY(mutex_) = 0;
  WaiterQueue waiters_ GUARDED_BY(mutex_);
};

}  // namespace copool::detail
