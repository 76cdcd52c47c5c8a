#pragma once

#include "core/async/clock.hpp"
#include "core/async/shutdown_listeners.hpp"
#include "core/log.hpp"
#include "core/mutex.hpp"
#include "core/stats/metrics_recorder.hpp"
#include "core/waiter_queue.hpp"

#include <copool/pool/detail/handle.hpp>

#include <random>
#include <vector>

namespace copool::detail {

/// Someone who waits for the pool as a whole: for a set of connects, or for a drain.
/// The pool settles it exactly once, on any thread, with no lock held.
struct PoolWaiter {
  /// Gives the number of connections made.
  virtual void settle(Result<std::size_t> outcome) noexcept = 0;

  TimePoint deadline = never;
  /// It waits for the connects up to this number. Zero waits for the drain.
  std::uint64_t last_connect = 0;
  std::size_t unfinished = 0;
  Result<std::size_t> so_far = 0;

 protected:
  ~PoolWaiter() = default;
};

/// A connect or a reset, which runs as a coroutine on the pool's strand.
struct ConnectionTask : Waiter, std::enable_shared_from_this<ConnectionTask> {
  ~ConnectionTask();

  std::shared_ptr<PoolImpl> pool;
  /// Counts the connects from 1. Zero for a reset.
  std::uint64_t number = 0;
  /// Who gets the connection or the error. Under the pool's lock, as is `Waiter`.
  CheckoutRequest* requester = nullptr;
  /// No other connect was running when this one began.
  bool began_alone = false;

  // On the strand.
  std::unique_ptr<PooledConnection> slot;
  std::optional<Pass> pass;
  asio::cancellation_signal signal;
  Stop stop = Stop::None;
  bool finished = false;
};

/// The state of a `Pool<C>` or a `Semaphore`. Thread-safe.
///
/// Every decision is made under one lock. Whatever runs the user's code (hooks, destructors,
/// completions) is collected in a `Later` and done once the lock is released.
class PoolImpl final : public Tenant, public std::enable_shared_from_this<PoolImpl> {
 public:
  PoolImpl(Driver driver, PoolOptions options, std::source_location where);
  /// Call once, before anything else.
  void attach(const asio::any_io_executor& executor);

  /// Calls `before_acquire`, and leases a slot if it may and that needs no wait.
  PooledConnection* try_acquire(std::source_location where, bool may_take) noexcept;
  void acquire(CheckoutRequest& request) noexcept;
  /// Refuses the claim with `Cancelled`, if it is waiting in this pool.
  void withdraw(CheckoutRequest& request) noexcept;
  void check_in(PooledConnection& slot, bool reusable) noexcept;
  /// For a call that timed out after its checkout.
  void count_timeout() noexcept;

  /// Whether a checkout would now get an idle connection or start a connect.
  bool has_room() noexcept;
  /// Whether the last connect to end was a success.
  bool is_reachable() const noexcept { return reachable_; }
  /// Removes the first claim that waits for a lease to end, if there is one. The caller must
  /// settle it, or give it to a pool.
  CheckoutRequest* take_waiter() noexcept;

  /// Starts maintenance, and the connects for `min_idle`.
  void start() noexcept;
  /// Also waits for the connects that are already running.
  void warm_up(PoolWaiter& watch, std::size_t target) noexcept;
  void drain(PoolWaiter& watch, Duration timeout) noexcept;
  void withdraw(PoolWaiter& watch) noexcept;
  /// Begins a drain.
  void close() noexcept;

  PoolMetrics metrics() const noexcept;
  PoolInfo info() const;
  Resource resource() const;
  const PoolOptions& options() const noexcept { return options_; }

  const Log& log() const noexcept { return log_; }

 private:
  friend ConnectionTask;

  /// The outcome of a watch, or nothing while it must wait on.
  using Verdict = std::optional<Result<std::size_t>>;

  /// In force from when the server refuses a connection for lack of room, until the pool has grown
  /// back to `max_size`, one connection at a time.
  struct ServerLimit {
    std::size_t size;
    /// When to try for one more.
    TimePoint retry;
    DbError cause;
  };

  /// Declared before a `Lock`, it does its work after the lock is released.
  class Later {
   public:
    explicit Later(PoolImpl& pool) noexcept : pool_(pool) {}
    Later(const Later&) = delete;
    Later& operator=(const Later&) = delete;
    ~Later() {
      if (alive_) run();
    }
    void add(std::move_only_function<void()> work);

   private:
    void run() noexcept;

    PoolImpl& pool_;
    std::shared_ptr<PoolImpl> alive_;
    std::vector<std::move_only_function<void()>> work_;
  };

  // engine.cpp: checkout and check-in.
  PooledConnection* take_idle(TimePoint now, Later& later) REQUIRES(mutex_);
  void enqueue(CheckoutRequest& request, Later& later) REQUIRES(mutex_);
  void dequeue(CheckoutRequest& request) REQUIRES(mutex_);
  void lend(PooledConnection& slot, std::source_location where, TimePoint asked, TimePoint now)
      REQUIRES(mutex_);
  void hand_over(PooledConnection& slot, CheckoutRequest& request) noexcept;
  /// Gives a clean connection to `request`, else to the first waiter, else to the idle list.
  void place(std::unique_ptr<PooledConnection> slot, CheckoutRequest* request, TimePoint now,
             Later& later) REQUIRES(mutex_);
  void refuse(CheckoutRequest& request, DbError error, Later& later) REQUIRES(mutex_);
  void expire(CheckoutRequest& request, bool connecting, Later& later) REQUIRES(mutex_);
  void destroy(std::unique_ptr<PooledConnection> slot, Later& later) REQUIRES(mutex_);
  /// Follows every change: connects for waiters, ends a drain, and sets the alarm.
  void rebalance(Later& later) REQUIRES(mutex_);
  /// The most places that may be taken at present.
  std::size_t capacity() const REQUIRES(mutex_) {
    return server_limit_ ? server_limit_->size : options_.max_size;
  }
  bool is_dirty(const PooledConnection& slot) const noexcept;
  bool is_expired(const PooledConnection& slot, TimePoint now) const noexcept;
  DbError error(DbError::Kind kind, std::string_view text) const;
  std::string_view noun() const noexcept { return driver_.connect ? "connection" : "permit"; }

  template <class... Args>
  void call(std::string_view name, const Callback<Args&...>& hook, Args&... args) const noexcept {
    if (!hook) return;
    try {
      if (const Result<void> returned = hook.run(args...); !returned) {
        log_.error("{} failed: {}", name, returned.error().message());
      }
    } catch (...) {
      log_.error("{}", current_error(name).message());
    }
  }

  // errands.cpp: connects and resets.
  void connect(CheckoutRequest* requester, Later& later) REQUIRES(mutex_);
  void reset(std::unique_ptr<PooledConnection> slot, TimePoint now, Later& later) REQUIRES(mutex_);
  void stop(ConnectionTask& task, Stop why, Later& later) REQUIRES(mutex_);
  void run(const std::shared_ptr<ConnectionTask>& task);
  asio::awaitable<void> perform(ConnectionTask& task);
  void finish(ConnectionTask& task, Result<void> outcome);
  void finish_connect(ConnectionTask& task, Result<void> outcome);
  /// Notes that the server is full. True if the connect's requester should wait on.
  bool lower_limit(const ConnectionTask& task, const DbError& cause, TimePoint now, Later& later)
      REQUIRES(mutex_);
  void raise_limit() REQUIRES(mutex_);
  void finish_reset(ConnectionTask& task, const Result<void>& outcome);
  Duration task_timeout() const noexcept;

  // upkeep.cpp: deadlines, maintenance, warm-up and drain.
  void ring();
  void set_alarm() REQUIRES(mutex_);
  void maintain(TimePoint now, Later& later) REQUIRES(mutex_);
  void refill(Later& later) REQUIRES(mutex_);
  /// Settles each watch for which `outcome` gives one.
  void settle_watches(const std::function<Verdict(PoolWaiter&)>& outcome, Later& later)
      REQUIRES(mutex_);
  void shut(DbError refusal, Later& later) REQUIRES(mutex_);
  void shut_for_context(Later& later) REQUIRES(mutex_);
  void evict() noexcept override;

  Tenants::Tenancy tenancy_;
  Driver driver_;
  const PoolOptions options_;
  const std::source_location made_at_;
  const Log log_;
  std::shared_ptr<Clock> clock_;
  /// Used only by the work of a `Later`, and dropped when there is none and can be no more.
  asio::any_io_executor strand_;
  std::atomic<int> laters_ = 0;
  std::atomic<bool> reachable_ = true;
  MetricsRecorder recorder_;

  Mutex mutex_;
  /// What every new call gets, once the pool takes no more.
  std::optional<DbError> refusal_ GUARDED_BY(mutex_);
  /// Places taken: connections in any state, and connects.
  std::size_t size_ GUARDED_BY(mutex_) = 0;
  /// The most recently used is last and goes out first, so that a surplus can expire.
  std::vector<std::unique_ptr<PooledConnection>> idle_ GUARDED_BY(mutex_);
  WaiterQueue leased_ GUARDED_BY(mutex_);
  /// Claims with a connect of their own. They all came before those in `waiting_`.
  WaiterQueue requesters_ GUARDED_BY(mutex_);
  /// Those of `requesters_` whose connect met the server's limit. They keep their place.
  std::vector<CheckoutRequest*> stalled_ GUARDED_BY(mutex_);
  WaiterQueue waiting_ GUARDED_BY(mutex_);
  std::optional<ServerLimit> server_limit_ GUARDED_BY(mutex_);
  /// Errands that have not been told to stop.
  WaiterQueue tasks_ GUARDED_BY(mutex_);
  std::size_t connecting_ GUARDED_BY(mutex_) = 0;
  std::size_t destroying_ GUARDED_BY(mutex_) = 0;
  std::uint64_t last_connect_ GUARDED_BY(mutex_) = 0;
  std::vector<PoolWaiter*> watches_ GUARDED_BY(mutex_);
  TimePoint next_maintenance_ GUARDED_BY(mutex_) = never;
  std::unique_ptr<Alarm> alarm_ GUARDED_BY(mutex_);
  bool alarm_on_ GUARDED_BY(mutex_) = false;
  std::minstd_rand jitter_ GUARDED_BY(mutex_){std::random_device{}()};
};

}  // namespace copool::detail
