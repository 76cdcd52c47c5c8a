#include "sqlite/schedule/scheduler.hpp"

#include <algorithm>
#include <utility>

namespace copool::detail {
namespace {

constexpr std::array call_kinds{CallKind::Read, CallKind::Write, CallKind::Maintenance};
using State = Scheduler::Worker::State;

Job* job_of(const Waiter* waiter) { return static_cast<Job*>(const_cast<Waiter*>(waiter)); }

}  // namespace

Scheduler::Scheduler(std::size_t readers, std::size_t max_waiters, bool standby_allowed,
                     std::size_t cores)
    : standby_allowed_(standby_allowed),
      cores_(cores),
      workers_(first_reader_id + readers),
      max_waiters_(max_waiters) {
  workers_[writer_id].kind = CallKind::Write;
  workers_[maintenance_id].kind = CallKind::Maintenance;
}

std::size_t Scheduler::worker_count(CallKind kind) const {
  return kind == CallKind::Read ? workers_.size() - first_reader_id : 1;
}

Job* Scheduler::first(CallKind kind) const { return job_of(queue(kind).front()); }

Ticket Scheduler::first_ticket(CallKind kind) const {
  return queue(kind).empty() ? no_barrier : first(kind)->ticket;
}

bool Scheduler::may_start(CallKind kind, Ticket ticket) const {
  if (ticket >= barrier_ || (paused_ && kind != CallKind::Write)) return false;
  if (gate_ == Gate::None) return true;
  // Behind a gate, reads and writes take turns in arrival order, so neither starves.
  const auto clear_of = [&](CallKind other) {
    return running(other) == 0 && ticket < first_ticket(other);
  };
  return kind == CallKind::Write ? clear_of(CallKind::Read) && clear_of(CallKind::Maintenance)
                                 : clear_of(CallKind::Write);
}

Job* Scheduler::startable(CallKind kind) const {
  Job* const head = first(kind);
  return head != nullptr && may_start(kind, head->ticket) ? head : nullptr;
}

std::size_t Scheduler::all_waiting() const {
  return waiting(CallKind::Read) + waiting(CallKind::Write) + waiting(CallKind::Maintenance);
}

std::size_t Scheduler::backlog(CallKind kind) const {
  const std::size_t free = has_startable(kind) ? worker_count(kind) - running(kind) : 0;
  return waiting(kind) - std::min(waiting(kind), free);
}

void Scheduler::count_gate_holder(const Job& job, int change) {
  if (job.kind == CallKind::Write && !job.internal) gate_holders_ += change;
}

Scheduler::Verdict Scheduler::admit(Job& job, bool may_wait) {
  const CallKind kind = job.kind;
  if (kind == CallKind::Read && gate_ == Gate::Reject && gate_holders_ > 0 &&
      barrier_ == no_barrier) {
    return Verdict::GateShut;
  }
  if (!may_wait || all_waiting() >= max_waiters_) {
    const bool has_worker =
        waiting(kind) + running(kind) < worker_count(kind) && may_start(kind, next_ticket_);
    if (!has_worker && !may_wait) return Verdict::WouldWait;
    if (!has_worker &&
        backlog(CallKind::Read) + backlog(CallKind::Write) + backlog(CallKind::Maintenance) >=
            max_waiters_) {
      return Verdict::Overloaded;
    }
  }
  job.ticket = issue_ticket();
  queue(kind).push(job);
  count_gate_holder(job, +1);
  return Verdict::Queued;
}

void Scheduler::withdraw(Job& job) {
  queue(job.kind).remove(job);
  count_gate_holder(job, -1);
}

Job* Scheduler::pop_expired(TimePoint now) {
  for (const CallKind kind : call_kinds) {
    if (Job* const job = job_of(queue(kind).pop_expired(now))) {
      count_gate_holder(*job, -1);
      return job;
    }
  }
  return nullptr;
}

Job* Scheduler::pop_before(Ticket ticket) {
  for (const CallKind kind : call_kinds) {
    if (first_ticket(kind) < ticket) {
      Job* const job = first(kind);
      withdraw(*job);
      return job;
    }
  }
  return nullptr;
}

std::optional<WorkerId> Scheduler::next_to_wake(TimePoint now) {
  for (const WorkerId id : {writer_id, maintenance_id}) {
    if (has_startable(workers_[id].kind) && workers_[id].state == State::Parked &&
        workers_[id].retry <= now) {
      workers_[id].state = State::Awake;
      return id;
    }
  }
  return has_startable(CallKind::Read) ? reader_to_wake(now) : std::nullopt;
}

void Scheduler::pass_over(WorkerId id, TimePoint retry) {
  if (workers_[id].job != nullptr) return;  // a later wake has succeeded
  park(id);
  workers_[id].retry = retry;
}

bool Scheduler::has_standby() const {
  return std::ranges::any_of(workers_,
                             [](const Worker& worker) { return worker.state == State::Standby; });
}

std::size_t Scheduler::readers_wanted(TimePoint now) const {
  // Longer reads may be waiting for the disk, which any number can do at once.
  if (!standby_allowed_ || typical_read_ >= stuck) return workers_.size();
  if (typical_read_ >= quick_read) return cores_;
  // With quick reads the event loop has about as much to do as a reader, and needs a core too.
  const bool long_queue =
      cores_ > 2 && waiting(CallKind::Read) > 0 && now - first(CallKind::Read)->arrived >= patience;
  return long_queue ? cores_ - 1 : 1;
}

bool Scheduler::reads_flow(TimePoint now, WorkerId end) const {
  std::size_t at_work = 0;
  std::size_t held_up = 0;
  for (WorkerId id = first_reader_id; id < end; ++id) {
    const Worker& worker = workers_[id];
    if (worker.state != State::Awake) continue;
    ++(worker.job == nullptr || now - worker.started < stuck ? at_work : held_up);
  }
  // One slow read says nothing of the next. Several do, long before the average shows it.
  return at_work >= readers_wanted(now) + (held_up > 1 ? held_up : 0);
}

std::optional<WorkerId> Scheduler::reader_to_wake(TimePoint now) {
  // The lowest worker is preferred, so a quiet pool keeps to one warm connection.
  std::optional<WorkerId> resting;
  std::size_t on_their_way = 0;
  for (WorkerId id = first_reader_id; id < workers_.size(); ++id) {
    const Worker& worker = workers_[id];
    if (worker.state != State::Awake && worker.retry <= now && !resting) resting = id;
    if (worker.state == State::Awake && worker.job == nullptr) ++on_their_way;
  }
  if (!resting || on_their_way >= waiting(CallKind::Read)) return std::nullopt;

  Worker& worker = workers_[*resting];
  if (!reads_flow(now)) {
    worker.state = State::Awake;
  } else if (has_standby()) {
    return std::nullopt;
  } else {
    worker.state = State::Standby;
    worker.seen = reads_started_ - 1;  // its first look comes at once, and proves nothing
  }
  return resting;
}

void Scheduler::assign(Worker& worker, Job& job, TimePoint now) {
  worker.state = State::Awake;
  worker.job = &job;
  worker.started = now;
  worker.nested_ticket = 0;
  ++running(worker.kind);
  if (worker.kind == CallKind::Read) ++reads_started_;
}

Job* Scheduler::take(WorkerId id, TimePoint now) {
  Worker& worker = workers_[id];
  Job* job = startable(worker.kind);
  const bool moving = std::exchange(worker.seen, reads_started_) != reads_started_;
  if (worker.state == State::Standby && moving) {
    if (job == nullptr || reads_flow(now)) return nullptr;
  } else if (job == nullptr) {
    worker.state = State::Parked;
    return nullptr;
  } else if (worker.kind == CallKind::Read && worker.state == State::Awake && reads_flow(now, id)) {
    // It joined in, and is no longer needed.
    worker.state = has_standby() ? State::Parked : State::Standby;
    return nullptr;
  }
  queue(worker.kind).remove(*job);
  assign(worker, *job, now);
  worker.snapshot_ticket = next_ticket_;
  worker.following = false;
  return job;
}

Job* Scheduler::take_next_in_transaction(WorkerId id, TimePoint now) {
  Worker& worker = workers_[id];
  Job* const job = startable(worker.kind);
  if (job == nullptr || job->shares == Shares::Nothing || job->shares != worker.job->shares) {
    return nullptr;
  }
  // One that came after the transaction began may have been told of a commit that it cannot see.
  // A batch holds the write lock, so there has been none.
  const bool batched = worker.kind == CallKind::Write && job->shares == Shares::Transaction;
  if (!batched && job->ticket >= worker.snapshot_ticket) return nullptr;
  release(id, now);
  queue(worker.kind).remove(*job);
  assign(worker, *job, now);
  worker.following = true;
  return job;
}

void Scheduler::retake(WorkerId id, Job& job, TimePoint now) {
  release(id, now);
  count_gate_holder(job, +1);
  assign(workers_[id], job, now);
}

void Scheduler::release(WorkerId id, TimePoint now) {
  Worker& worker = workers_[id];
  const Duration took = now - worker.started;
  const bool opened_snapshot = !worker.following && worker.job->shares != Shares::Nothing;
  if (worker.kind == CallKind::Read && (!opened_snapshot || took >= stuck)) {
    // Capped, so that one read that lost its core does not pass for a trend.
    const Duration cap = std::min(2 * typical_read_ + quick_read, 2 * stuck);
    typical_read_ += (std::min(took, cap) - typical_read_) / 16;
  }
  count_gate_holder(*std::exchange(worker.job, nullptr), -1);
  --running(worker.kind);
}

void Scheduler::put_back(WorkerId id, TimePoint retry) {
  Job& job = *std::exchange(workers_[id].job, nullptr);
  --running(job.kind);
  queue(job.kind).insert(job,
                         [&](const Waiter& other) { return job_of(&other)->ticket > job.ticket; });
  pass_over(id, retry);
}

bool Scheduler::may_hold_results(std::size_t held) const {
  // The callers must be back with their next reads before the queue runs out.
  return held < std::min(waiting(CallKind::Read), most_held) &&
         static_cast<Duration::rep>(held) * typical_read_ < longest_held &&
         has_startable(CallKind::Read) && has_standby();
}

std::size_t Scheduler::awake() const {
  return static_cast<std::size_t>(std::ranges::count(workers_, State::Awake, &Worker::state));
}

bool Scheduler::may_defer_reads(TimePoint now) const {
  // Admitted all at once, they must not overload a pool whose readers could have kept up.
  return gate_ == Gate::None && barrier_ == no_barrier &&
         all_waiting() + most_deferred <= max_waiters_ && has_standby() && reads_flow(now);
}

bool Scheduler::can_serve_nested(WorkerId outer, CallKind kind) const {
  if (barrier_ != no_barrier) return false;
  if (gate_ != Gate::None &&
      (outer == writer_id || kind == CallKind::Write || waiting(CallKind::Write) > 0)) {
    return false;
  }
  return std::ranges::any_of(workers_, [&](const Worker& worker) {
    const bool blocked =
        worker.job != nullptr && first_ticket(worker.nested_kind) <= worker.nested_ticket;
    return worker.kind == kind && &worker != &workers_[outer] && !blocked;
  });
}

void Scheduler::note_nested(WorkerId outer, const Job& job) {
  workers_[outer].nested_kind = job.kind;
  workers_[outer].nested_ticket = job.ticket;
}

bool Scheduler::drained() const {
  return std::ranges::all_of(call_kinds, [&](CallKind kind) {
    return running(kind) == 0 && first_ticket(kind) >= barrier_;
  });
}

TimePoint Scheduler::oldest_read() const {
  TimePoint oldest = never;
  for (const Worker& worker : workers_) {
    if (worker.job != nullptr && worker.kind != CallKind::Write)
      oldest = std::min(oldest, worker.started);
  }
  return oldest;
}

TimePoint Scheduler::next_deadline() const {
  TimePoint next = never;
  for (const CallKind kind : call_kinds) next = std::min(next, queue(kind).next_deadline());
  return next;
}

}  // namespace copool::detail
