#pragma once

#include "core/time.hpp"
#include "core/waiter_queue.hpp"

#include <copool/sqlite/detail/job.hpp>

#include <array>
#include <limits>
#include <optional>
#include <span>
#include <vector>

namespace copool::detail {

/// One connection and the strand that uses it.
using WorkerId = std::size_t;
inline constexpr WorkerId writer_id = 0;
inline constexpr WorkerId maintenance_id = 1;
inline constexpr WorkerId first_reader_id = 2;

/// Decides who waits, who runs next and which strand wakes. It has no threads, clock or I/O.
///
/// After any change, its owner wakes each worker that `next_to_wake` gives. A woken worker calls
/// `take` and `release` in turn until `take` gives nothing.
class Scheduler {
 public:
  /// Whether reads and writes exclude each other, and what a read does that meets a write.
  enum class Gate : std::uint8_t { None, Reject, Wait };
  enum class Verdict : std::uint8_t { Queued, GateShut, WouldWait, Overloaded };

  struct Worker {
    enum class State : std::uint8_t {
      Parked,
      Standby,  ///< A reader that looks in now and then, in case those awake get stuck.
      Awake,
    };

    CallKind kind = CallKind::Read;
    State state = State::Parked;
    Job* job = nullptr;
    TimePoint started;
    /// Jobs with a lower ticket were queued before this worker's transaction began.
    Ticket snapshot_ticket = 0;
    /// Whether `job` joined a transaction that was already open.
    bool following = false;
    /// For a watcher: how many reads had started when it last looked.
    std::uint64_t seen = 0;
    /// It is not woken before this.
    TimePoint retry = TimePoint::min();
    /// The last call made from inside `job`'s closure.
    CallKind nested_kind = CallKind::Read;
    Ticket nested_ticket = 0;
  };

  static constexpr Ticket no_barrier = std::numeric_limits<Ticket>::max();
  /// Reads quicker than this gain less from a second reader than its wake-ups and snapshots cost.
  static constexpr Duration quick_read = std::chrono::microseconds(8);
  /// A reader that has been in one read for this long is not counted on to take the next.
  static constexpr Duration stuck = std::chrono::microseconds(100);
  /// More readers join in for quick reads, if there are cores for them, once one has waited this
  /// long.
  static constexpr Duration patience = std::chrono::microseconds(500);

  /// Results are held back for at most this many reads, and about this much work.
  static constexpr std::size_t most_held = 64;
  static constexpr Duration longest_held = std::chrono::microseconds(200);

  static constexpr std::size_t most_deferred = 128;

  /// `standby_allowed`: a reader can rest briefly without holding up anything else.
  Scheduler(std::size_t readers, std::size_t max_waiters, bool standby_allowed, std::size_t cores);

  Verdict admit(Job& job, bool may_wait);
  /// Each of these takes a job out of its queue.
  void withdraw(Job& job);
  Job* pop_expired(TimePoint now);
  Job* pop_before(Ticket ticket);

  std::optional<WorkerId> next_to_wake(TimePoint now);
  void park(WorkerId id) { workers_[id].state = Worker::State::Parked; }
  /// The worker could not be woken after all, and is passed over until `retry`.
  void pass_over(WorkerId id, TimePoint retry);

  /// Gives the worker its next job, for a new transaction. Without one, it is parked or watching.
  Job* take(WorkerId id, TimePoint now);
  /// Ends the worker's job and gives it the next, if that may share what the worker has open.
  /// Otherwise nothing changes.
  Job* take_next_in_transaction(WorkerId id, TimePoint now);
  /// Ends the worker's job and gives it `job`, which it has had before.
  void retake(WorkerId id, Job& job, TimePoint now);
  void release(WorkerId id, TimePoint now);
  /// Returns the worker's read, which has not run, to its place in the queue. The worker is passed
  /// over until `retry`.
  void put_back(WorkerId id, TimePoint retry);

  /// Whether `held` finished reads may wait for more, so that one wake-up of the event loop serves
  /// them all. A watcher must deliver them when it looks, in case the next read is slow.
  bool may_hold_results(std::size_t held) const;

  /// Whether new reads can wait to be admitted: enough readers are at work, and one more watches.
  bool may_defer_reads(TimePoint now) const;

  /// Whether a call made inside the closure on `outer` can run before that closure ends.
  bool can_serve_nested(WorkerId outer, CallKind kind) const;
  void note_nested(WorkerId outer, const Job& job);

  Ticket issue_ticket() { return next_ticket_++; }
  /// Jobs with a later ticket wait until the barrier moves.
  void set_barrier(Ticket ticket) { barrier_ = ticket; }
  /// Whether every job before the barrier has ended.
  bool drained() const;

  Gate gate() const { return gate_; }
  void set_gate(Gate gate) { gate_ = gate; }
  /// Stops new reads from starting.
  void pause_reads(bool paused) { paused_ = paused; }
  /// When the oldest running read or errand started, or `never`.
  TimePoint oldest_read() const;

  Job* first(CallKind kind) const;
  std::size_t awake() const;
  bool has_startable(CallKind kind) const { return startable(kind) != nullptr; }
  std::size_t waiting(CallKind kind) const { return queue(kind).size(); }
  TimePoint next_deadline() const;
  std::span<const Worker> workers() const { return workers_; }

 private:
  WaiterQueue& queue(CallKind kind) { return queues_[static_cast<std::size_t>(kind)]; }
  const WaiterQueue& queue(CallKind kind) const { return queues_[static_cast<std::size_t>(kind)]; }
  std::size_t& running(CallKind kind) { return running_[static_cast<std::size_t>(kind)]; }
  std::size_t running(CallKind kind) const { return running_[static_cast<std::size_t>(kind)]; }
  std::size_t worker_count(CallKind kind) const;

  Ticket first_ticket(CallKind kind) const;
  bool may_start(CallKind kind, Ticket ticket) const;
  Job* startable(CallKind kind) const;
  std::size_t all_waiting() const;
  /// The queued jobs that no free worker is there for.
  std::size_t backlog(CallKind kind) const;
  bool has_standby() const;
  /// How many readers at work it takes before another would only get in their way.
  std::size_t readers_wanted(TimePoint now) const;
  /// Whether that many are at work, and not stuck, on the workers before `end`.
  bool reads_flow(TimePoint now, WorkerId end) const;
  bool reads_flow(TimePoint now) const { return reads_flow(now, workers_.size()); }
  std::optional<WorkerId> reader_to_wake(TimePoint now);
  void assign(Worker& worker, Job& job, TimePoint now);
  void count_gate_holder(const Job& job, int change);

  Ticket next_ticket_ = 1;
  Ticket barrier_ = no_barrier;
  Gate gate_ = Gate::None;
  bool paused_ = false;
  const bool standby_allowed_;
  const std::size_t cores_;
  /// Callers' writes that are queued or running.
  std::ptrdiff_t gate_holders_ = 0;
  std::uint64_t reads_started_ = 0;
  /// A moving average over reads that did not have to open a snapshot.
  Duration typical_read_ = stuck;
  std::array<std::size_t, 3> running_{};
  std::array<WaiterQueue, 3> queues_;
  std::vector<Worker> workers_;
  const std::size_t max_waiters_;
};

}  // namespace copool::detail
