#pragma once

#include "core/async/context_binding.hpp"
#include "core/log.hpp"
#include "pool/connector.hpp"
#include "pool/pool_state.hpp"

namespace copool::detail {

/// The inside of a `Pool<C>` or a `Semaphore`. It holds the lock and the alarm around the
/// `PoolState`, and carries out its effects with the lock released, since they run the user's hooks
/// and destructors. Thread-safe.
class PoolImpl final : public std::enable_shared_from_this<PoolImpl> {
 public:
  static std::shared_ptr<PoolImpl> create(asio::any_io_executor executor, Driver driver,
                                          PoolOptions options, std::source_location where);
  PoolImpl(asio::any_io_executor executor, Driver driver, PoolOptions options,
           std::source_location where);

  /// Calls `before_acquire`, and leases a connection if `may_take` and that needs no wait.
  PooledConnection* try_acquire(std::source_location where, bool may_take) noexcept;
  void acquire(CheckoutRequest& request) noexcept;
  /// Refuses the request with `Cancelled`, if it is waiting in this pool.
  void withdraw(CheckoutRequest& request) noexcept;
  void check_in(PooledConnection& connection, bool reusable) noexcept;
  /// For a call that timed out after its checkout.
  void count_timeout() noexcept;

  /// Whether a checkout would now get an idle connection or start a connect.
  bool has_room() noexcept;
  bool is_reachable() const noexcept { return connector_.is_reachable(); }
  /// Removes the first request that waits for a lease to end, if there is one. The caller must
  /// grant it, refuse it or pass it to a pool.
  CheckoutRequest* take_waiter() noexcept;

  /// Starts maintenance, and the connects for `min_idle`.
  void start() noexcept;
  void warm_up(PoolWaiter& waiter, std::size_t target) noexcept;
  void drain(PoolWaiter& waiter, Duration timeout) noexcept;
  void withdraw(PoolWaiter& waiter) noexcept;
  /// Begins a drain.
  void close() noexcept;

  PoolMetrics metrics() const noexcept;
  PoolInfo info() const;
  Resource resource() const;
  const Log& log() const noexcept { return log_; }

 private:
  using Change = PoolState::Change;

  /// Calls `f(state, change)` under the lock, and then carries out the effects.
  template <class F>
  void update(F f, TimePoint now, PoolEffects effects = {}) noexcept;
  template <class F>
  void update(F f) noexcept {
    update(f, binding_.now());
  }
  void set_alarm() REQUIRES(mutex_);
  void apply(PoolEffects::Action action) noexcept;
  void grant(CheckoutRequest& request, PooledConnection& connection) noexcept;
  void task_ended(ConnectionTask& task, const TaskOutcome& outcome);
  void reset_ended(ConnectionTask& task, const Result<void>& result);
  void on_alarm();
  void on_shutdown() noexcept;

  template <class... Args>
  void call_hook(std::string_view name, const Callback<Args&...>& hook,
                 Args&... args) const noexcept;

  ContextBinding binding_;
  Driver driver_;
  const PoolOptions options_;
  const std::source_location made_at_;
  const Log log_;
  MetricsRecorder recorder_;
  Connector connector_{binding_.executor(), driver_, options_, recorder_};
  /// How many threads are carrying out effects, and so may be using the connector.
  std::atomic<int> applying_ = 0;

  Mutex mutex_;
  PoolState state_ GUARDED_BY(mutex_);
  /// Null once the context has been destroyed.
  std::unique_ptr<Alarm> alarm_ GUARDED_BY(mutex_);
  bool alarm_on_ GUARDED_BY(mutex_) = false;
};

}  // namespace copool::detail
