#pragma once

#include "core/async/completion_queue.hpp"
#include "core/stats/pool_registry.hpp"
#include "core/thread/worker_thread.hpp"
#include "sqlite/lifecycle/lifecycle_op.hpp"
#include "sqlite/schedule/read_inbox.hpp"
#include "sqlite/schedule/scheduler.hpp"
#include "sqlite/schedule/sync_queue.hpp"

#include <copool/sqlite/db_pool.hpp>

#include <boost/container/small_vector.hpp>
#include <deque>
#include <list>

namespace copool::detail {

/// Every job that the engine gives its scheduler is a call.
inline Call* call_of(Job* job) noexcept { return static_cast<Call*>(job); }

/// A caller's wait for a `LifecycleOp`.
class LifecycleCall final : public Returning<Result<void>> {
 public:
  LifecycleCall(std::shared_ptr<DbPoolImpl> impl, std::unique_ptr<LifecycleOp> wanted,
                OperationOptions given);
  const asio::any_io_executor& default_executor() const noexcept override;

  std::unique_ptr<LifecycleOp> change;
  const OperationOptions options;
  const Origin origin;
  Result<void> status;

 private:
  void start() noexcept override;
  void cancel(Stop why) noexcept override;
  bool fail_after_fork() noexcept override;
  Result<void> take_result() override { return std::move(status); }

  const std::shared_ptr<DbPoolImpl> impl_;
};

/// The inside of a `DbPool`: the lock, the strands and the alarm around the `Scheduler`.
///
/// engine.cpp admits, cancels and expires calls, engine_turns.cpp runs them, engine_changes.cpp
/// opens, swaps and closes the database, and engine_fork.cpp gives it up in a child process.
class DbPoolImpl : public std::enable_shared_from_this<DbPoolImpl> {
 public:
  /// Gives the users' handle. When its last copy goes, the engine closes, and then goes too.
  static std::shared_ptr<DbPoolImpl> create(asio::any_io_executor executor, DbPoolOptions options,
                                            std::source_location where);
  DbPoolImpl(asio::any_io_executor executor, DbPoolOptions options);

  void submit(Call& call) noexcept;
  void cancel(Call& call, Stop why) noexcept;
  void submit(LifecycleCall& call) noexcept;
  void cancel(LifecycleCall& call, Stop why) noexcept;

  bool is_corrupt() const noexcept { return corrupt_; }
  void mark_corrupt(const DbError& cause);
  void set_corruption_callback(Callback<bool> callback);

  const asio::any_io_executor& executor() const noexcept { return executor_; }
  /// Empty if the pool has threads of its own.
  const asio::any_io_executor& blocking_executor() const noexcept { return blocking_executor_; }
  const PoolContext& context() const noexcept { return context_; }
  JournalMode journal_mode() const noexcept { return mode_; }
  DbPoolMetrics metrics() noexcept;
  Resource resource(CallKind kind);
  const std::shared_ptr<CommitNotifier>& notifier() const noexcept { return context_.notifier; }
  Duration polling_limit(CallKind kind) const noexcept;
  TimePoint now() const noexcept { return clock_->now(); }
  /// The open database. Only for a running call.
  Database& database() const noexcept { return *current_.database(); }

  /// The closure that this thread is running, if any.
  static Origin running_here() noexcept;

 private:
  /// One change of state, under the lock. When it ends, it works out who must wake; then, with the
  /// lock released, it wakes them and delivers what was finished.
  class COPOOL_SCOPED_LOCK Step {
   public:
    /// Begins by admitting what is in the inbox, so that every call made so far has its ticket.
    Step(DbPoolImpl& impl, TimePoint time) ACQUIRES(impl.mutex_);
    explicit Step(DbPoolImpl& impl) ACQUIRES(impl.mutex_) : Step(impl, impl.clock_->now()) {}
    Step(const Step&) = delete;
    Step& operator=(const Step&) = delete;
    ~Step() RELEASES();

    void deliver(Operation& operation) { finished_.push_back(&operation); }
    template <class Op>
    void fail(Op& operation, DbError error) {
      operation.status = std::unexpected(std::move(error));
      deliver(operation);
    }
    void wake(std::size_t strand) { to_wake_.push_back(strand); }

    const TimePoint now;

   private:
    DbPoolImpl& impl_;
    boost::container::small_vector<Operation*, Scheduler::most_held> finished_;
    boost::container::small_vector<std::size_t, 4> to_wake_;
  };

  struct PendingChange {
    enum class Phase : std::uint8_t { Queued, Preparing, Draining, Applying };

    std::unique_ptr<LifecycleOp> change;
    LifecycleOp::Effect effect = LifecycleOp::Effect::Closes;
    LifecycleCall* caller = nullptr;
    Ticket ticket = 0;
    TimePoint deadline = never;
    /// When the calls before it must have ended.
    TimePoint drain_deadline = never;
    Phase phase = Phase::Queued;
    StopFlag stop;
  };

  /// The engine as a tenant of one of the two contexts that it uses.
  struct Occupant final : Tenant {
    Occupant(DbPoolImpl& owner, bool is_home) : impl(owner), home(is_home) {}
    void evict() noexcept override { impl.evict(home); }
    DbPoolImpl& impl;
    const bool home;
  };

  using Batch = boost::container::small_vector<Call*, 1>;

  // Strands are numbered as workers are, with these two after them.
  std::size_t sync_strand() const noexcept { return strands_.size() - 2; }
  std::size_t change_strand() const noexcept { return strands_.size() - 1; }

  // engine.cpp
  void start();
  Scheduler make_scheduler() const;
  DbError closed_error() const REQUIRES(mutex_) { return closed_by_fork_.value_or(not_open()); }
  void describe_to(Inventory& inventory, std::source_location made_at);
  bool refusing() const REQUIRES(mutex_) { return !attached_ || corrupt_; }
  std::optional<WorkerId> worker_of(Origin origin) const REQUIRES(mutex_);
  void collect_intake(Step& step, bool keep_open) REQUIRES(mutex_);
  void admit(Step& step, Call& call) REQUIRES(mutex_);
  void enqueue(Step& step, Call& call) REQUIRES(mutex_);
  void stop_running(WorkerId worker, Stop why) REQUIRES(mutex_);
  void settle(Step& step) REQUIRES(mutex_);
  void dispatch(Step& step) REQUIRES(mutex_);
  void wake_failed(std::size_t strand) noexcept;
  void fire_by(TimePoint deadline) REQUIRES(mutex_);
  void on_alarm();
  void expire_calls(Step& step) REQUIRES(mutex_);
  void start_optimize();
  void retry_optimize();
  Duration checkout_timeout(const Call& call) const noexcept;
  Duration run_timeout(const Call& call) const noexcept;
  TimePoint run_deadline(const Call& call, TimePoint started) const noexcept;

  // engine_turns.cpp
  NextAction seat_turn(WorkerId worker);
  NextAction sync_turn();
  Call* take(Step& step, WorkerId worker, TimePoint turn_ends, NextAction& rest) REQUIRES(mutex_);
  Call* take_next_in_transaction(WorkerId worker, TimePoint now) REQUIRES(mutex_);
  void check_out(Call& call, TimePoint now) REQUIRES(mutex_);
  void check_in(const Call& call, Duration held) REQUIRES(mutex_);
  void check_in(WorkerId worker, TimePoint now) REQUIRES(mutex_);
  /// Gives the last call, or null if the worker could not connect and has put its call back.
  Call* read_in_one_snapshot(WorkerId worker, Call& first, TimePoint started, TimePoint turn_ends);
  bool leave_to_open_reader(WorkerId worker, Call& call);
  void write(Batch& batch, TimePoint started);
  void write_batch(Batch& batch, TimePoint started);
  void write_in_one_run(Batch& batch, TimePoint started);
  /// Gives the time at which it ended.
  TimePoint write_alone(Call& call, TimePoint started, bool following = false);
  TimePoint retake(Call& call);
  /// Sends finished calls on their way back. True if they first need a sync.
  bool hand_over(Step& step, Batch& batch) REQUIRES(mutex_);
  void deliver_held(Step& step) REQUIRES(mutex_);
  void deliver_synced(Step& step, const Result<void>& synced) REQUIRES(mutex_);
  void restart_wal();
  void review(Call& call, Duration held);
  void clean_up(WorkerId worker, const Call& call);

  // engine_changes.cpp
  void add_change(Step& step, std::unique_ptr<LifecycleOp> change, LifecycleCall* caller)
      REQUIRES(mutex_);
  void stop_change(Step& step, std::list<PendingChange>::iterator pending, Stop why)
      REQUIRES(mutex_);
  TimePoint drain_deadline(TimePoint start) const noexcept;
  void changes_moved() REQUIRES(mutex_);
  bool change_can_go_on() const REQUIRES(mutex_);
  void expire_changes(Step& step) REQUIRES(mutex_);
  NextAction change_turn();
  void finish_change(PendingChange& pending, Result<void> status);
  void set_corrupt(std::optional<DbError> cause) REQUIRES(mutex_);
  void post_announcement() REQUIRES(mutex_);
  void release() noexcept;
  void evict(bool home) noexcept;

  // engine_fork.cpp
  void reset_in_child();
  void announce_fork();

  std::array<Tenants::Tenancy, 2> tenancies_;
  Occupant at_home_{*this, true};
  Occupant at_blocking_executor_{*this, false};
  std::mutex eviction_mutex_;

  asio::any_io_executor executor_;
  asio::any_io_executor blocking_executor_;
  const std::shared_ptr<Clock> clock_;
  PoolContext context_;
  const bool shares_threads_;
  const std::size_t cores_ = usable_cores();
  /// Altered only by a change that is being applied, when no call runs.
  CurrentDatabase current_;
  std::deque<WorkerThread> strands_;
  bool statistics_changed_ = false;  // for the writer's strand
  std::atomic<JournalMode> mode_ = JournalMode::Unknown;
  std::atomic<bool> corrupt_ = false;

  /// Whether the strands at work leave a core for an event loop to poll on.
  alignas(cache_line) std::atomic<bool> core_to_spare_ = false;
  ReadInbox intake_;

  alignas(cache_line) Mutex mutex_;
  /// Open only while a watcher is sure to look in soon, since nothing else bounds the wait there.
  bool intake_open_ GUARDED_BY(mutex_) = false;
  /// Whether the pool has a database, if only a damaged one.
  bool attached_ GUARDED_BY(mutex_) = false;
  /// Whether it will have one when the pending changes are done, as far as can be told.
  bool accepting_ GUARDED_BY(mutex_) = false;
  /// The path of that database. `current_` has it too, but changes without the lock.
  fs::path path_ GUARDED_BY(mutex_);
  std::optional<DbError> closed_by_fork_ GUARDED_BY(mutex_);
  bool evicted_ GUARDED_BY(mutex_) = false;
  bool change_strand_awake_ GUARDED_BY(mutex_) = false;
  Scheduler scheduler_ GUARDED_BY(mutex_);
  /// Reads that have ended, and wait to be delivered together.
  std::vector<Call*> held_ GUARDED_BY(mutex_);
  SyncQueue syncs_ GUARDED_BY(mutex_);
  std::list<PendingChange> changes_ GUARDED_BY(mutex_);
  std::unique_ptr<Alarm> alarm_ GUARDED_BY(mutex_);
  TimePoint next_optimize_ GUARDED_BY(mutex_) = never;

  /// While a database is open or a change is pending, these keep the engine and `run()` going.
  std::shared_ptr<DbPoolImpl> self_ GUARDED_BY(mutex_);
  asio::any_io_executor work_ GUARDED_BY(mutex_);

  std::optional<DbError> damage_ GUARDED_BY(mutex_);
  std::shared_ptr<Callback<bool>> corruption_callback_ GUARDED_BY(mutex_);
  std::deque<bool> unannounced_ GUARDED_BY(mutex_);

  const ForkHandler at_fork_{
      [this] { reset_in_child(); },
      {context_.notifier->mutex(), mutex_, context_.log.mutex(), context_.strictness.mutex()}};
};

/// Lets other parts of the library reach inside a `DbPool`.
struct PoolAccess {
  static const std::shared_ptr<DbPoolImpl>& impl(const DbPool& pool) { return pool.impl_; }
};

}  // namespace copool::detail
