#pragma once

#include "core/census.hpp"
#include "core/loop.hpp"
#include "core/strand.hpp"
#include "sqlite/change.hpp"
#include "sqlite/intake.hpp"
#include "sqlite/scheduler.hpp"
#include "sqlite/sync_queue.hpp"

#include <copool/sqlite/db_pool.hpp>

#include <boost/container/small_vector.hpp>
#include <deque>
#include <list>

namespace copool::detail {

/// Every job that the engine gives its scheduler is a call.
inline Call* call_of(Job* job) noexcept { return static_cast<Call*>(job); }

/// A caller's wait for a `Change`.
class ChangeCall final : public Returning<Result<void>> {
 public:
  ChangeCall(std::shared_ptr<Engine> engine, std::unique_ptr<Change> wanted,
             OperationOptions given);
  const asio::any_io_executor& home() const noexcept override;

  std::unique_ptr<Change> change;
  const OperationOptions options;
  const Origin origin;
  Result<void> status;

 private:
  void start() noexcept override;
  void cancel(Stop why) noexcept override;
  bool fail_after_fork() noexcept override;
  Result<void> take_result() override { return std::move(status); }

  const std::shared_ptr<Engine> engine_;
};

/// The inside of a `DbPool`: the lock, the strands and the alarm around the `Scheduler`.
///
/// engine.cpp admits, cancels and expires calls, engine_turns.cpp runs them, engine_changes.cpp
/// opens, swaps and closes the database, and engine_fork.cpp gives it up in a child process.
class Engine : public std::enable_shared_from_this<Engine> {
 public:
  /// Gives the users' handle. When its last copy goes, the engine closes, and then goes too.
  static std::shared_ptr<Engine> create(asio::any_io_executor executor, DbPoolOptions options,
                                        std::source_location where);
  Engine(asio::any_io_executor executor, DbPoolOptions options);

  void submit(Call& call) noexcept;
  void cancel(Call& call, Stop why) noexcept;
  void submit(ChangeCall& call) noexcept;
  void cancel(ChangeCall& call, Stop why) noexcept;

  bool is_corrupt() const noexcept { return corrupt_; }
  void mark_corrupt(const DbError& cause);
  void set_corruption_callback(Callback<bool> callback);

  const asio::any_io_executor& executor() const noexcept { return executor_; }
  /// Empty if the pool has threads of its own.
  const asio::any_io_executor& blocking_executor() const noexcept { return blocking_executor_; }
  const Setting& setting() const noexcept { return setting_; }
  JournalMode journal_mode() const noexcept { return mode_; }
  DbPoolMetrics metrics() noexcept;
  Supply supply(Lane lane);
  const std::shared_ptr<Feed>& feed() const noexcept { return setting_.feed; }
  Duration worth_polling(Lane lane) const noexcept;
  TimePoint now() const noexcept { return clock_->now(); }
  /// The open database. Only for a running call.
  Database& database() const noexcept { return *storage_.database(); }

  /// The closure that this thread is running, if any.
  static Origin running_here() noexcept;

 private:
  /// One change of state, under the lock. When it ends, it works out who must wake; then, with the
  /// lock released, it wakes them and delivers what was finished.
  class COPOOL_SCOPED_LOCK Step {
   public:
    /// Begins by admitting what is in the intake, so that every call made so far has its ticket.
    Step(Engine& engine, TimePoint time) ACQUIRES(engine.mutex_);
    explicit Step(Engine& engine) ACQUIRES(engine.mutex_) : Step(engine, engine.clock_->now()) {}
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
    Engine& engine_;
    boost::container::small_vector<Operation*, Scheduler::most_held> finished_;
    boost::container::small_vector<std::size_t, 4> to_wake_;
  };

  struct PendingChange {
    enum class Phase : std::uint8_t { Queued, Preparing, Draining, Applying };

    std::unique_ptr<Change> change;
    Change::Effect effect = Change::Effect::Closes;
    ChangeCall* caller = nullptr;
    Ticket ticket = 0;
    TimePoint deadline = never;
    /// When the calls before it must have ended.
    TimePoint drain_deadline = never;
    Phase phase = Phase::Queued;
    StopFlag stop;
  };

  /// The engine as a tenant of one of the two contexts that it uses.
  struct Occupant final : Tenant {
    Occupant(Engine& owner, bool is_home) : engine(owner), home(is_home) {}
    void evict() noexcept override { engine.evict(home); }
    Engine& engine;
    const bool home;
  };

  using Batch = boost::container::small_vector<Call*, 1>;

  // Strands are numbered as seats are, with these two after them.
  std::size_t sync_strand() const noexcept { return strands_.size() - 2; }
  std::size_t change_strand() const noexcept { return strands_.size() - 1; }

  // engine.cpp
  void start();
  Scheduler make_scheduler() const;
  DbError closed_error() const REQUIRES(mutex_) { return closed_by_fork_.value_or(not_open()); }
  void describe_to(Inventory& inventory, std::source_location made_at);
  bool refusing() const REQUIRES(mutex_) { return !attached_ || corrupt_; }
  std::optional<SeatId> seat_of(Origin origin) const REQUIRES(mutex_);
  void collect_intake(Step& step, bool keep_open) REQUIRES(mutex_);
  void admit(Step& step, Call& call) REQUIRES(mutex_);
  void enqueue(Step& step, Call& call) REQUIRES(mutex_);
  void stop_running(SeatId seat, Stop why) REQUIRES(mutex_);
  void settle(Step& step) REQUIRES(mutex_);
  void dispatch(Step& step) REQUIRES(mutex_);
  void wake_failed(std::size_t strand) noexcept;
  void ring_by(TimePoint deadline) REQUIRES(mutex_);
  void on_alarm();
  void expire_calls(Step& step) REQUIRES(mutex_);
  void start_optimize();
  void retry_optimize();
  Duration checkout_timeout(const Call& call) const noexcept;
  Duration run_timeout(const Call& call) const noexcept;
  TimePoint run_deadline(const Call& call, TimePoint started) const noexcept;

  // engine_turns.cpp
  Rest seat_turn(SeatId seat);
  Rest sync_turn();
  Call* take(Step& step, SeatId seat, TimePoint turn_ends, Rest& rest) REQUIRES(mutex_);
  Call* take_follower(SeatId seat, TimePoint now) REQUIRES(mutex_);
  void check_out(Call& call, TimePoint now) REQUIRES(mutex_);
  void check_in(const Call& call, Duration held) REQUIRES(mutex_);
  void check_in(SeatId seat, TimePoint now) REQUIRES(mutex_);
  /// Gives the last call, or null if the seat could not connect and has put its call back.
  Call* read_in_one_snapshot(SeatId seat, Call& first, TimePoint started, TimePoint turn_ends);
  bool leave_to_open_reader(SeatId seat, Call& call);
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
  void clean_up(SeatId seat, const Call& call);

  // engine_changes.cpp
  void add_change(Step& step, std::unique_ptr<Change> change, ChangeCall* caller) REQUIRES(mutex_);
  void stop_change(Step& step, std::list<PendingChange>::iterator pending, Stop why)
      REQUIRES(mutex_);
  TimePoint drain_deadline(TimePoint start) const noexcept;
  void changes_moved() REQUIRES(mutex_);
  bool change_can_go_on() const REQUIRES(mutex_);
  void expire_changes(Step& step) REQUIRES(mutex_);
  Rest change_turn();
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
  Setting setting_;
  const bool shares_threads_;
  const std::size_t cores_ = usable_cores();
  /// Altered only by a change that is being applied, when no call runs.
  Storage storage_;
  std::deque<Strand> strands_;
  bool statistics_changed_ = false;  // for the writer's strand
  std::atomic<JournalMode> mode_ = JournalMode::Unknown;
  std::atomic<bool> corrupt_ = false;

  /// Whether the strands at work leave a core for an event loop to poll on.
  alignas(cache_line) std::atomic<bool> core_to_spare_ = false;
  Intake intake_;

  alignas(cache_line) Mutex mutex_;
  /// Open only while a watcher is sure to look in soon, since nothing else bounds the wait there.
  bool intake_open_ GUARDED_BY(mutex_) = false;
  /// Whether the pool has a database, if only a damaged one.
  bool attached_ GUARDED_BY(mutex_) = false;
  /// Whether it will have one when the pending changes are done, as far as can be told.
  bool accepting_ GUARDED_BY(mutex_) = false;
  /// The path of that database. `storage_` has it too, but changes without the lock.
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
  std::shared_ptr<Engine> self_ GUARDED_BY(mutex_);
  asio::any_io_executor work_ GUARDED_BY(mutex_);

  std::optional<DbError> damage_ GUARDED_BY(mutex_);
  std::shared_ptr<Callback<bool>> corruption_callback_ GUARDED_BY(mutex_);
  std::deque<bool> unannounced_ GUARDED_BY(mutex_);

  const ForkHandler at_fork_{
      [this] { reset_in_child(); },
      {setting_.feed->mutex(), mutex_, setting_.log.mutex(), setting_.strictness.mutex()}};
};

/// Lets other parts of the library reach inside a `DbPool`.
struct PoolAccess {
  static const std::shared_ptr<Engine>& engine(const DbPool& pool) { return pool.engine_; }
};

}  // namespace copool::detail
