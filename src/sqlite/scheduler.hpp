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
using SeatId = std::size_t;
inline constexpr SeatId writer_seat = 0;
inline constexpr SeatId errand_seat = 1;
inline constexpr SeatId first_reader_seat = 2;

/// Decides who waits, who runs next and which strand wakes. It has no threads, clock or I/O.
///
/// After any change, its owner wakes each seat that `next_to_wake` gives. A woken seat calls `take`
/// and `release` in turn until `take` gives nothing.
class Scheduler {
 public:
  /// Whether reads and writes exclude each other, and what a read does that meets a write.
  enum class Gate : std::uint8_t { None, Reject, Wait };
  enum class Verdict : std::uint8_t { Queued, GateShut, WouldWait, Overloaded };

  struct Seat {
    enum class State : std::uint8_t {
      Parked,
      Watching,  ///< A reader that looks in now and then, in case those awake get stuck.
      Awake,
    };

    Lane lane = Lane::Read;
    State state = State::Parked;
    Job* job = nullptr;
    TimePoint started;
    /// Jobs with a lower ticket were queued before this seat's transaction began.
    Ticket horizon = 0;
    /// Whether `job` joined a transaction that was already open.
    bool following = false;
    /// For a watcher: how many reads had started when it last looked.
    std::uint64_t seen = 0;
    /// It is not woken before this.
    TimePoint retry = TimePoint::min();
    /// The last call made from inside `job`'s closure.
    Lane nested_lane = Lane::Read;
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

  /// `can_watch`: a reader can rest briefly without holding up anything else.
  Scheduler(std::size_t readers, std::size_t max_waiters, bool can_watch, std::size_t cores);

  Verdict admit(Job& job, bool may_wait);
  /// Each of these takes a job out of its queue.
  void withdraw(Job& job);
  Job* pop_expired(TimePoint now);
  Job* pop_before(Ticket ticket);

  std::optional<SeatId> next_to_wake(TimePoint now);
  void park(SeatId id) { seats_[id].state = Seat::State::Parked; }
  /// The seat could not be woken after all, and is passed over until `retry`.
  void pass_over(SeatId id, TimePoint retry);

  /// Gives the seat its next job, for a new transaction. Without one, it is parked or watching.
  Job* take(SeatId id, TimePoint now);
  /// Ends the seat's job and gives it the next, if that may share what the seat has open.
  /// Otherwise nothing changes.
  Job* take_follower(SeatId id, TimePoint now);
  /// Ends the seat's job and gives it `job`, which it has had before.
  void retake(SeatId id, Job& job, TimePoint now);
  void release(SeatId id, TimePoint now);
  /// Returns the seat's read, which has not run, to its place in the queue. The seat is passed over
  /// until `retry`.
  void put_back(SeatId id, TimePoint retry);

  /// Whether `held` finished reads may wait for more, so that one wake-up of the event loop serves
  /// them all. A watcher must deliver them when it looks, in case the next read is slow.
  bool may_hold_results(std::size_t held) const;

  /// Whether new reads can wait to be admitted: enough readers are at work, and one more watches.
  bool may_defer_reads(TimePoint now) const;

  /// Whether a call made inside the closure on `outer` can run before that closure ends.
  bool can_serve_nested(SeatId outer, Lane lane) const;
  void note_nested(SeatId outer, const Job& job);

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

  Job* first(Lane lane) const;
  std::size_t awake() const;
  bool has_startable(Lane lane) const { return startable(lane) != nullptr; }
  std::size_t waiting(Lane lane) const { return queue(lane).size(); }
  TimePoint next_deadline() const;
  std::span<const Seat> seats() const { return seats_; }

 private:
  WaiterQueue& queue(Lane lane) { return queues_[static_cast<std::size_t>(lane)]; }
  const WaiterQueue& queue(Lane lane) const { return queues_[static_cast<std::size_t>(lane)]; }
  std::size_t& running(Lane lane) { return running_[static_cast<std::size_t>(lane)]; }
  std::size_t running(Lane lane) const { return running_[static_cast<std::size_t>(lane)]; }
  std::size_t seat_count(Lane lane) const;

  Ticket first_ticket(Lane lane) const;
  bool may_start(Lane lane, Ticket ticket) const;
  Job* startable(Lane lane) const;
  std::size_t all_waiting() const;
  /// The queued jobs that no free seat is there for.
  std::size_t backlog(Lane lane) const;
  bool watched() const;
  /// How many readers at work it takes before another would only get in their way.
  std::size_t readers_wanted(TimePoint now) const;
  /// Whether that many are at work, and not stuck, on the seats before `end`.
  bool reads_flow(TimePoint now, SeatId end) const;
  bool reads_flow(TimePoint now) const { return reads_flow(now, seats_.size()); }
  std::optional<SeatId> reader_to_wake(TimePoint now);
  void seat_job(Seat& seat, Job& job, TimePoint now);
  void count_gate_holder(const Job& job, int change);

  Ticket next_ticket_ = 1;
  Ticket barrier_ = no_barrier;
  Gate gate_ = Gate::None;
  bool paused_ = false;
  const bool can_watch_;
  const std::size_t cores_;
  /// Callers' writes that are queued or running.
  std::ptrdiff_t gate_holders_ = 0;
  std::uint64_t reads_started_ = 0;
  /// A moving average over reads that did not have to open a snapshot.
  Duration typical_read_ = stuck;
  std::array<std::size_t, 3> running_{};
  std::array<WaiterQueue, 3> queues_;
  std::vector<Seat> seats_;
  const std::size_t max_waiters_;
};

}  // namespace copool::detail
