#pragma once

#include "sqlite/lifecycle/lifecycle_op.hpp"
#include "sqlite/run/optimize_timer.hpp"

namespace copool::detail {

/// A caller's wait for a `LifecycleOp`.
class LifecycleRequest : public Operation {
 public:
  LifecycleRequest(std::unique_ptr<LifecycleOp> wanted, OperationOptions given)
      : op(std::move(wanted)), options(given) {}

  std::unique_ptr<LifecycleOp> op;
  const OperationOptions options;
  const Origin origin = running_closure;
  Result<void> status;
};

/// Queues the operations that open, replace and close a pool's database, and is the loop of the
/// thread that runs them. Thread-safe.
///
/// An operation takes a ticket as a call does. It is prepared while earlier calls run, and applied
/// when they have ended. Later calls wait for it, so the database never changes under a closure.
class LifecycleRunner {
 public:
  LifecycleRunner(Dispatcher& dispatcher, CurrentDatabase& current, CorruptionFlag& corruption,
                  OptimizeTimer& optimize_timer, StreamSet& streams,
                  const std::weak_ptr<DbPoolImpl>& owner)
      : dispatcher_(dispatcher),
        context_(dispatcher.context()),
        current_(current),
        corruption_(corruption),
        optimize_timer_(optimize_timer),
        streams_(streams),
        owner_(owner) {}

  void submit(LifecycleRequest& request) noexcept;
  void cancel(LifecycleRequest& request, Stop why) noexcept;
  /// Stops the operations whose deadline has passed.
  void expire(Locked& locked);
  /// Queues a close that nobody waits for, unless there is nothing to close.
  void close_in_background(Locked& locked);
  /// Queues the last close, and stops every other operation.
  void shut_down(Locked& locked);
  /// Call after the pool's state or its pending operations have changed.
  void state_changed(Locked& locked);

  /// Advances the pending operations as far as they can go.
  NextAction run_once();

 private:
  using Position = std::list<PendingOp>::iterator;

  void enqueue(Locked& locked, std::unique_ptr<LifecycleOp> op, LifecycleRequest* caller);
  void stop(Locked& locked, Position pending, Stop why);
  TimePoint drain_deadline(TimePoint start) const noexcept;
  Result<void> run_phase(PendingOp& pending, OperationOptions options, bool drain_timed_out);
  void end_streams(LifecycleEffect effect);
  void finish(PendingOp& pending, Result<void> status);

  Dispatcher& dispatcher_;
  PoolContext& context_;
  CurrentDatabase& current_;
  CorruptionFlag& corruption_;
  OptimizeTimer& optimize_timer_;
  StreamSet& streams_;
  const std::weak_ptr<DbPoolImpl>& owner_;

  // While a database is open or an operation is pending, these keep the pool alive and the
  // executor's `run()` going. They are guarded by the pool's lock.
  std::shared_ptr<DbPoolImpl> keep_alive_;
  asio::any_io_executor work_;
};

}  // namespace copool::detail
