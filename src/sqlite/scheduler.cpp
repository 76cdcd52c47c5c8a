#include "sqlite/scheduler.hpp"

#include <algorithm>
#include <utility>

namespace copool::detail {
namespace {

constexpr std::array lanes{Lane::Read, Lane::Write, Lane::Errand};
using State = Scheduler::Seat::State;

Job* job_of(const Waiter* waiter) { return static_cast<Job*>(const_cast<Waiter*>(waiter)); }

}  // namespace

Scheduler::Scheduler(std::size_t readers, std::size_t max_waiters, bool can_watch,
                     std::size_t cores)
    : can_watch_(can_watch),
      cores_(cores),
      seats_(first_reader_seat + readers),
      max_waiters_(max_waiters) {
  seats_[writer_seat].lane = Lane::Write;
  seats_[errand_seat].lane = Lane::Errand;
}

std::size_t Scheduler::seat_count(Lane lane) const {
  return lane == Lane::Read ? seats_.size() - first_reader_seat : 1;
}

Job* Scheduler::first(Lane lane) const { return job_of(queue(lane).front()); }

Ticket Scheduler::first_ticket(Lane lane) const {
  return queue(lane).empty() ? no_barrier : first(lane)->ticket;
}

bool Scheduler::may_start(Lane lane, Ticket ticket) const {
  if (ticket >= barrier_ || (paused_ && lane != Lane::Write)) return false;
  if (gate_ == Gate::None) return true;
  // Behind a gate, reads and writes take turns in arrival order, so neither starves.
  const auto clear_of = [&](Lane other) {
    return running(other) == 0 && ticket < first_ticket(other);
  };
  return lane == Lane::Write ? clear_of(Lane::Read) && clear_of(Lane::Errand)
                             : clear_of(Lane::Write);
}

Job* Scheduler::startable(Lane lane) const {
  Job* const head = first(lane);
  return head != nullptr && may_start(lane, head->ticket) ? head : nullptr;
}

std::size_t Scheduler::all_waiting() const {
  return waiting(Lane::Read) + waiting(Lane::Write) + waiting(Lane::Errand);
}

std::size_t Scheduler::backlog(Lane lane) const {
  const std::size_t free = has_startable(lane) ? seat_count(lane) - running(lane) : 0;
  return waiting(lane) - std::min(waiting(lane), free);
}

void Scheduler::count_gate_holder(const Job& job, int change) {
  if (job.lane == Lane::Write && !job.upkeep) gate_holders_ += change;
}

Scheduler::Verdict Scheduler::admit(Job& job, bool may_wait) {
  const Lane lane = job.lane;
  if (lane == Lane::Read && gate_ == Gate::Reject && gate_holders_ > 0 && barrier_ == no_barrier) {
    return Verdict::GateShut;
  }
  if (!may_wait || all_waiting() >= max_waiters_) {
    const bool has_seat =
        waiting(lane) + running(lane) < seat_count(lane) && may_start(lane, next_ticket_);
    if (!has_seat && !may_wait) return Verdict::WouldWait;
    if (!has_seat &&
        backlog(Lane::Read) + backlog(Lane::Write) + backlog(Lane::Errand) >= max_waiters_) {
      return Verdict::Overloaded;
    }
  }
  job.ticket = issue_ticket();
  queue(lane).push(job);
  count_gate_holder(job, +1);
  return Verdict::Queued;
}

void Scheduler::withdraw(Job& job) {
  queue(job.lane).remove(job);
  count_gate_holder(job, -1);
}

Job* Scheduler::pop_expired(TimePoint now) {
  for (const Lane lane : lanes) {
    if (Job* const job = job_of(queue(lane).pop_expired(now))) {
      count_gate_holder(*job, -1);
      return job;
    }
  }
  return nullptr;
}

Job* Scheduler::pop_before(Ticket ticket) {
  for (const Lane lane : lanes) {
    if (first_ticket(lane) < ticket) {
      Job* const job = first(lane);
      withdraw(*job);
      return job;
    }
  }
  return nullptr;
}

std::optional<SeatId> Scheduler::next_to_wake(TimePoint now) {
  for (const SeatId id : {writer_seat, errand_seat}) {
    if (has_startable(seats_[id].lane) && seats_[id].state == State::Parked &&
        seats_[id].retry <= now) {
      seats_[id].state = State::Awake;
      return id;
    }
  }
  return has_startable(Lane::Read) ? reader_to_wake(now) : std::nullopt;
}

void Scheduler::pass_over(SeatId id, TimePoint retry) {
  if (seats_[id].job != nullptr) return;  // a later wake has succeeded
  park(id);
  seats_[id].retry = retry;
}

bool Scheduler::watched() const {
  return std::ranges::any_of(seats_,
                             [](const Seat& seat) { return seat.state == State::Watching; });
}

std::size_t Scheduler::readers_wanted(TimePoint now) const {
  // Longer reads may be waiting for the disk, which any number can do at once.
  if (!can_watch_ || typical_read_ >= stuck) return seats_.size();
  if (typical_read_ >= quick_read) return cores_;
  // With quick reads the event loop has about as much to do as a reader, and needs a core too.
  const bool long_queue =
      cores_ > 2 && waiting(Lane::Read) > 0 && now - first(Lane::Read)->arrived >= patience;
  return long_queue ? cores_ - 1 : 1;
}

bool Scheduler::reads_flow(TimePoint now, SeatId end) const {
  std::size_t at_work = 0;
  std::size_t held_up = 0;
  for (SeatId id = first_reader_seat; id < end; ++id) {
    const Seat& seat = seats_[id];
    if (seat.state != State::Awake) continue;
    ++(seat.job == nullptr || now - seat.started < stuck ? at_work : held_up);
  }
  // One slow read says nothing of the next. Several do, long before the average shows it.
  return at_work >= readers_wanted(now) + (held_up > 1 ? held_up : 0);
}

std::optional<SeatId> Scheduler::reader_to_wake(TimePoint now) {
  // The lowest seat is preferred, so a quiet pool keeps to one warm connection.
  std::optional<SeatId> resting;
  std::size_t on_their_way = 0;
  for (SeatId id = first_reader_seat; id < seats_.size(); ++id) {
    const Seat& seat = seats_[id];
    if (seat.state != State::Awake && seat.retry <= now && !resting) resting = id;
    if (seat.state == State::Awake && seat.job == nullptr) ++on_their_way;
  }
  if (!resting || on_their_way >= waiting(Lane::Read)) return std::nullopt;

  Seat& seat = seats_[*resting];
  if (!reads_flow(now)) {
    seat.state = State::Awake;
  } else if (watched()) {
    return std::nullopt;
  } else {
    seat.state = State::Watching;
    seat.seen = reads_started_ - 1;  // its first look comes at once, and proves nothing
  }
  return resting;
}

void Scheduler::seat_job(Seat& seat, Job& job, TimePoint now) {
  seat.state = State::Awake;
  seat.job = &job;
  seat.started = now;
  seat.nested_ticket = 0;
  ++running(seat.lane);
  if (seat.lane == Lane::Read) ++reads_started_;
}

Job* Scheduler::take(SeatId id, TimePoint now) {
  Seat& seat = seats_[id];
  Job* job = startable(seat.lane);
  const bool moving = std::exchange(seat.seen, reads_started_) != reads_started_;
  if (seat.state == State::Watching && moving) {
    if (job == nullptr || reads_flow(now)) return nullptr;
  } else if (job == nullptr) {
    seat.state = State::Parked;
    return nullptr;
  } else if (seat.lane == Lane::Read && seat.state == State::Awake && reads_flow(now, id)) {
    // It joined in, and is no longer needed.
    seat.state = watched() ? State::Parked : State::Watching;
    return nullptr;
  }
  queue(seat.lane).remove(*job);
  seat_job(seat, *job, now);
  seat.horizon = next_ticket_;
  seat.following = false;
  return job;
}

Job* Scheduler::take_follower(SeatId id, TimePoint now) {
  Seat& seat = seats_[id];
  Job* const job = startable(seat.lane);
  if (job == nullptr || job->shares == Shares::Nothing || job->shares != seat.job->shares) {
    return nullptr;
  }
  // One that came after the transaction began may have been told of a commit that it cannot see.
  // A batch holds the write lock, so there has been none.
  const bool batched = seat.lane == Lane::Write && job->shares == Shares::Transaction;
  if (!batched && job->ticket >= seat.horizon) return nullptr;
  release(id, now);
  queue(seat.lane).remove(*job);
  seat_job(seat, *job, now);
  seat.following = true;
  return job;
}

void Scheduler::retake(SeatId id, Job& job, TimePoint now) {
  release(id, now);
  count_gate_holder(job, +1);
  seat_job(seats_[id], job, now);
}

void Scheduler::release(SeatId id, TimePoint now) {
  Seat& seat = seats_[id];
  const Duration took = now - seat.started;
  const bool opened_snapshot = !seat.following && seat.job->shares != Shares::Nothing;
  if (seat.lane == Lane::Read && (!opened_snapshot || took >= stuck)) {
    // Capped, so that one read that lost its core does not pass for a trend.
    const Duration cap = std::min(2 * typical_read_ + quick_read, 2 * stuck);
    typical_read_ += (std::min(took, cap) - typical_read_) / 16;
  }
  count_gate_holder(*std::exchange(seat.job, nullptr), -1);
  --running(seat.lane);
}

void Scheduler::put_back(SeatId id, TimePoint retry) {
  Job& job = *std::exchange(seats_[id].job, nullptr);
  --running(job.lane);
  queue(job.lane).insert(job,
                         [&](const Waiter& other) { return job_of(&other)->ticket > job.ticket; });
  pass_over(id, retry);
}

bool Scheduler::may_hold_results(std::size_t held) const {
  // The callers must be back with their next reads before the queue runs out.
  return held < std::min(waiting(Lane::Read), most_held) &&
         static_cast<Duration::rep>(held) * typical_read_ < longest_held &&
         has_startable(Lane::Read) && watched();
}

std::size_t Scheduler::awake() const {
  return static_cast<std::size_t>(std::ranges::count(seats_, State::Awake, &Seat::state));
}

bool Scheduler::may_defer_reads(TimePoint now) const {
  // Admitted all at once, they must not overload a pool whose readers could have kept up.
  return gate_ == Gate::None && barrier_ == no_barrier &&
         all_waiting() + most_deferred <= max_waiters_ && watched() && reads_flow(now);
}

bool Scheduler::can_serve_nested(SeatId outer, Lane lane) const {
  if (barrier_ != no_barrier) return false;
  if (gate_ != Gate::None &&
      (outer == writer_seat || lane == Lane::Write || waiting(Lane::Write) > 0)) {
    return false;
  }
  return std::ranges::any_of(seats_, [&](const Seat& seat) {
    const bool blocked =
        seat.job != nullptr && first_ticket(seat.nested_lane) <= seat.nested_ticket;
    return seat.lane == lane && &seat != &seats_[outer] && !blocked;
  });
}

void Scheduler::note_nested(SeatId outer, const Job& job) {
  seats_[outer].nested_lane = job.lane;
  seats_[outer].nested_ticket = job.ticket;
}

bool Scheduler::drained() const {
  return std::ranges::all_of(
      lanes, [&](Lane lane) { return running(lane) == 0 && first_ticket(lane) >= barrier_; });
}

TimePoint Scheduler::oldest_read() const {
  TimePoint oldest = never;
  for (const Seat& seat : seats_) {
    if (seat.job != nullptr && seat.lane != Lane::Write) oldest = std::min(oldest, seat.started);
  }
  return oldest;
}

TimePoint Scheduler::next_deadline() const {
  TimePoint next = never;
  for (const Lane lane : lanes) next = std::min(next, queue(lane).next_deadline());
  return next;
}

}  // namespace copool::detail
