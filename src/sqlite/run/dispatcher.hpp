#pragma once

#include "core/async/context_binding.hpp"
#include "core/thread/worker_thread.hpp"
#include "sqlite/lifecycle/current_database.hpp"
#include "sqlite/run/locked.hpp"

#include <deque>

namespace copool::detail {

/// The closure that this thread is running, if any.
inline thread_local Origin running_closure;

/// Owns a pool's lock. It admits, cancels and expires calls, hands them to the workers that ask,
/// and wakes the threads that have work. It never calls a worker. Thread-safe.
class Dispatcher {
 public:
  /// A worker's next call or, if there is none, what its thread should do.
  struct Assignment {
    Call* call = nullptr;
    TimePoint started = {};
    NextAction otherwise = NextAction::Sleep;
  };

  /// `shares_threads`: the workers run on the user's `blocking_executor`.
  Dispatcher(const ContextBinding& binding, PoolContext& context, CurrentDatabase& current,
             bool shares_threads);

  /// The usual way to use the shared state. It locks, calls `change(locked)`, works out which
  /// threads now have work, unlocks, and then wakes and delivers.
  template <class F>
  void update(TimePoint time, F change) {
    Effects effects;
    {
      const Lock lock(mutex_);
      Locked locked(state_, &effects, time);
      change(locked);
      plan(locked);
    }
    apply(effects);
  }
  template <class F>
  void update(F change) {
    update(now(), change);
  }
  /// Only locks, and returns `use(locked)`. That must not deliver, or give any thread new work.
  template <class F>
  auto with_lock(TimePoint time, F use) {
    const Lock lock(mutex_);
    Locked locked(state_, nullptr, time);
    return use(locked);
  }

  // For callers.
  void submit(Call& call) noexcept;
  void cancel(Call& call, Stop why) noexcept;
  /// How long the event loop may poll for the result of a call.
  Duration polling_limit(CallKind kind) const noexcept;

  // For workers.
  /// After `yield_at`, the worker gets no call, and lets other work use a shared thread.
  Assignment take(Locked& locked, WorkerId id, TimePoint yield_at);
  /// Ends the worker's call and returns the next, if that may share what the worker has open.
  /// Otherwise it returns null, and nothing changes.
  Call* take_next_in_transaction(Locked& locked, WorkerId id);
  /// Ends the worker's call, and makes `call`, which it has run before, its current one.
  void retake(Locked& locked, WorkerId id, Call& call);
  void release(Locked& locked, WorkerId id);
  /// Returns the worker's call to the queue, and lets the worker sleep until `retry`.
  void put_back(Locked& locked, WorkerId id, TimePoint retry);

  /// Fails the queued calls, and stops the running ones, whose deadline has passed.
  void expire(Locked& locked);
  void stop_running_calls(Locked& locked, Stop why);
  /// The worker that is running `closure`, if it is one of this pool's.
  std::optional<WorkerId> worker_of(const Locked& locked, Origin closure) const;

  /// Call once for each worker in order of id, then for the WAL syncer, the snapshot releaser and
  /// the lifecycle runner.
  void add_thread(const asio::any_io_executor& shared, WorkerThread::RunOnce run_once);
  /// Lets the threads that use the database end.
  void retire_workers() noexcept;
  /// Blocks until no thread is running, and runs none again.
  void stop_threads() noexcept;

  /// For the pool's `ForkHandler`.
  Mutex& mutex() noexcept { return mutex_; }
  /// In a child process: whether no call or lifecycle operation was running at the fork.
  bool was_idle_at_fork() const;
  /// Forgets the parent's calls in a child process, which has one thread, and returns the state.
  SharedState& reset_in_child();

  std::size_t workers() const noexcept { return first_reader_id + readers_; }
  bool shares_threads() const noexcept { return shares_threads_; }
  TimePoint now() const noexcept { return binding_.now(); }
  const asio::any_io_executor& executor() const noexcept { return binding_.executor(); }
  PoolContext& context() const noexcept { return context_; }
  /// Only for a running call.
  Database& database() const noexcept {
    assert(current_.database() != nullptr);
    return *current_.database();
  }

 private:
  std::size_t syncer_thread() const noexcept { return workers(); }
  std::size_t releaser_thread() const noexcept { return workers() + 1; }
  std::size_t lifecycle_thread() const noexcept { return workers() + 2; }
  Scheduler make_scheduler() const;

  void admit(Locked& locked, Call& call);
  void enqueue(Locked& locked, Call& call);
  void stop_running(Locked& locked, WorkerId id, Stop why);
  TimePoint run_deadline(const Call& call, TimePoint started) const noexcept;
  /// Record the metrics of a call that gets, and gives up, its connection.
  void check_out(Locked& locked, Call& call);
  void check_in(const Call& call, Duration held);
  void check_in(Locked& locked, WorkerId id);

  /// Adds the threads that have work, and the results that are due, to the effects.
  void plan(Locked& locked);
  void plan_workers(Locked& locked);
  void apply(const Effects& effects) noexcept;
  void retry_wake_later(std::size_t thread) noexcept;

  const ContextBinding& binding_;
  PoolContext& context_;
  CurrentDatabase& current_;
  const bool shares_threads_;
  const std::size_t readers_;
  const std::size_t cores_ = usable_cores();
  std::deque<WorkerThread> threads_;

  /// Whether the busy threads leave a core for an event loop to poll on.
  alignas(cache_line) std::atomic<bool> core_to_spare_ = false;

  alignas(cache_line) Mutex mutex_;
  SharedState state_ GUARDED_BY(mutex_){make_scheduler()};
};

}  // namespace copool::detail
