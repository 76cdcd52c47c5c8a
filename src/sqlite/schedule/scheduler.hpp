#pragma once

#include "sqlite/schedule/reader_policy.hpp"

#include <array>
#include <limits>
#include <optional>
#include <span>
#include <vector>

namespace copool::detail {

/// Decides which calls are admitted and which may start. It has no threads, clock or I/O.
///
/// After any change, its owner wakes each worker that `next_to_wake` returns. A woken worker calls
/// `take` and `release` in turn until `take` returns null.
class Scheduler {
 public:
  /// Whether reads and writes exclude each other, and what a read does that meets a write.
  enum class Gate : std::uint8_t { None, Reject, Wait };
  enum class Verdict : std::uint8_t { Queued, GateClosed, WouldWait, Overloaded };

  static constexpr Ticket no_barrier = std::numeric_limits<Ticket>::max();

  Scheduler(std::size_t readers, std::size_t max_waiters, bool standby_allowed, std::size_t cores);
  Scheduler(const Scheduler&) = delete;
  Scheduler& operator=(const Scheduler&) = delete;
  ~Scheduler() = default;

  /// Queues the job, or says why not.
  Verdict admit(Job& job, bool may_wait);
  /// Each of these takes a job out of its queue.
  void withdraw(Job& job);
  Job* pop_expired(TimePoint now);
  Job* pop_before(Ticket ticket);

  std::optional<WorkerId> next_to_wake(TimePoint now);
  void park(WorkerId id);
  /// The worker could not be woken after all, and is passed over until `retry`.
  void pass_over(WorkerId id, TimePoint retry);

  /// Returns the worker's next job, for a new transaction. Without one it is parked or on standby.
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

  /// Whether `held` finished reads may wait to be delivered with later ones. `all_in_place`: each
  /// could have run in place, had the queue been empty.
  bool may_hold_results(std::size_t held, bool all_in_place = false) const;
  /// Whether a reader that has just woken may leave such reads where they are.
  bool may_leave_results(WorkerId id, std::size_t held, bool all_in_place) const;

  /// Lends the connection of a sleeping reader, if a read that arrives now could start at once.
  std::optional<WorkerId> lend_reader();
  /// Lends a reader whose kept snapshot is `Old`, so that it can be ended.
  std::optional<WorkerId> lend_old_snapshot();
  void take_back(WorkerId id, WorkerStatus::KeptSnapshot kept, TimePoint now);
  /// Makes every kept snapshot `Old`.
  void age_snapshots();
  bool keeps_snapshots() const { return kept_snapshots_ > 0; }
  bool has_lent() const { return lent_ > 0; }

  /// Whether a call made inside the closure on `outer` can run before that closure ends.
  bool can_serve_nested(WorkerId outer, CallKind kind) const;
  void note_nested(WorkerId outer, const Job& job);

  Ticket issue_ticket() { return next_ticket_++; }
  /// Jobs with a later ticket wait until the barrier moves.
  Ticket barrier() const { return barrier_; }
  void set_barrier(Ticket ticket) { barrier_ = ticket; }
  /// Whether every job before the barrier has ended, and no connection is in use.
  bool drained() const;

  Gate gate() const { return gate_; }
  void set_gate(Gate gate) { gate_ = gate; }
  /// Stops new reads from starting.
  void pause_reads(bool paused) { paused_ = paused; }
  /// When the oldest running read or maintenance call started, or `never`.
  TimePoint oldest_read() const;

  Job* first(CallKind kind) const;
  std::size_t awake() const;
  bool has_startable(CallKind kind) const { return startable(kind) != nullptr; }
  std::size_t waiting(CallKind kind) const { return queue(kind).size(); }
  TimePoint next_deadline() const;
  std::span<const WorkerStatus> workers() const { return workers_; }

 private:
  WaiterQueue& queue(CallKind kind) { return queues_[static_cast<std::size_t>(kind)]; }
  const WaiterQueue& queue(CallKind kind) const { return queues_[static_cast<std::size_t>(kind)]; }
  std::size_t& running(CallKind kind) { return running_[static_cast<std::size_t>(kind)]; }
  std::size_t running(CallKind kind) const { return running_[static_cast<std::size_t>(kind)]; }
  std::size_t worker_count(CallKind kind) const;

  Ticket first_ticket(CallKind kind) const;
  /// The rules of the barrier, the pause and the gate.
  bool may_start(CallKind kind, Ticket ticket) const;
  Job* startable(CallKind kind) const;
  std::size_t all_waiting() const;
  /// The queued jobs that no free worker is there for.
  std::size_t backlog(CallKind kind) const;
  void assign(WorkerStatus& worker, Job& job, TimePoint now);
  WorkerId lend(WorkerId id);
  void set_kept(WorkerStatus& worker, WorkerStatus::KeptSnapshot kept);
  /// Keeps `gate_holders_` right as a job arrives (+1) or leaves (-1).
  void count_gate_holder(const Job& job, int change);

  Ticket next_ticket_ = 1;
  Ticket barrier_ = no_barrier;
  Gate gate_ = Gate::None;
  bool paused_ = false;
  /// Callers' writes that are queued or running.
  std::ptrdiff_t gate_holders_ = 0;
  std::size_t lent_ = 0;
  std::size_t kept_snapshots_ = 0;
  std::array<std::size_t, 3> running_{};
  std::array<WaiterQueue, 3> queues_;
  std::vector<WorkerStatus> workers_;
  ReaderPolicy reader_policy_;
  const std::size_t max_waiters_;
};

}  // namespace copool::detail
