#include "sqlite/schedule/scheduler.hpp"

#include <algorithm>
#include <cassert>
#include <utility>

namespace copool::detail {
namespace {

constexpr std::array call_kinds{CallKind::Read, CallKind::Write, CallKind::Maintenance};
using State = WorkerStatus::State;
using KeptSnapshot = WorkerStatus::KeptSnapshot;

Job* job_of(const Waiter* waiter) { return static_cast<Job*>(const_cast<Waiter*>(waiter)); }

}  // namespace

Scheduler::Scheduler(std::size_t readers, std::size_t max_waiters, bool standby_allowed,
                     std::size_t cores)
    : workers_(first_reader_id + readers),
      reader_policy_(workers_, queue(CallKind::Read), standby_allowed, cores),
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
  assert(gate_holders_ >= 0);
}

Scheduler::Verdict Scheduler::admit(Job& job, bool may_wait) {
  const CallKind kind = job.kind;
  if (kind == CallKind::Read && gate_ == Gate::Reject && gate_holders_ > 0 &&
      barrier_ == no_barrier) {
    return Verdict::GateClosed;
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
  assert(job.queued());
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
  return has_startable(CallKind::Read) ? reader_policy_.reader_to_wake(now) : std::nullopt;
}

void Scheduler::park(WorkerId id) {
  if (workers_[id].state != State::Lent) workers_[id].state = State::Parked;
}

void Scheduler::pass_over(WorkerId id, TimePoint retry) {
  if (workers_[id].job != nullptr) return;  // a later wake has succeeded
  park(id);
  workers_[id].retry = retry;
}

void Scheduler::assign(WorkerStatus& worker, Job& job, TimePoint now) {
  assert(worker.job == nullptr && job.kind == worker.kind && !job.queued());
  assert(job.ticket < barrier_ && worker.state != State::Lent);
  set_kept(worker, KeptSnapshot::None);  // the reader ends it before it begins its own
  worker.state = State::Awake;
  worker.job = &job;
  worker.started = now;
  worker.nested_ticket = 0;
  ++running(worker.kind);
  if (worker.kind == CallKind::Read) reader_policy_.read_started();
}

Job* Scheduler::take(WorkerId id, TimePoint now) {
  WorkerStatus& worker = workers_[id];
  if (worker.state == State::Lent) return nullptr;  // its thread was woken late
  Job* job = startable(worker.kind);
  if (worker.kind == CallKind::Read) {
    if (!reader_policy_.should_take(id, job != nullptr, now)) return nullptr;
  } else if (job == nullptr) {
    park(id);
    return nullptr;
  }
  queue(worker.kind).remove(*job);
  assign(worker, *job, now);
  worker.snapshot_ticket = next_ticket_;
  worker.joined_transaction = false;
  return job;
}

Job* Scheduler::take_next_in_transaction(WorkerId id, TimePoint now) {
  WorkerStatus& worker = workers_[id];
  Job* const job = startable(worker.kind);
  if (job == nullptr || job->shares == Shares::Nothing || job->shares != worker.job->shares) {
    return nullptr;
  }
  // A caller that arrived after the transaction began may know of a commit that it lacks.
  // A batch holds the write lock, so there can be no such commit.
  const bool batched = worker.kind == CallKind::Write && job->shares != Shares::Locks;
  if (!batched && job->ticket >= worker.snapshot_ticket) return nullptr;
  release(id, now);
  queue(worker.kind).remove(*job);
  assign(worker, *job, now);
  worker.joined_transaction = true;
  return job;
}

void Scheduler::retake(WorkerId id, Job& job, TimePoint now) {
  release(id, now);
  count_gate_holder(job, +1);
  assign(workers_[id], job, now);
}

void Scheduler::release(WorkerId id, TimePoint now) {
  WorkerStatus& worker = workers_[id];
  assert(worker.job != nullptr && running(worker.kind) > 0);
  if (worker.kind == CallKind::Read) reader_policy_.read_ended(worker, now);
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

bool Scheduler::may_hold_results(std::size_t held, bool all_in_place) const {
  return (all_in_place ? reader_policy_.is_catching_up(held)
                       : reader_policy_.may_hold_results(held)) &&
         has_startable(CallKind::Read);
}

bool Scheduler::may_leave_results(WorkerId id, std::size_t held, bool all_in_place) const {
  return all_in_place && workers_[id].state == State::Standby &&
         reader_policy_.others_progress(id) && may_hold_results(held, all_in_place);
}

WorkerId Scheduler::lend(WorkerId id) {
  workers_[id].state = State::Lent;
  ++lent_;
  return id;
}

std::optional<WorkerId> Scheduler::lend_reader() {
  if (waiting(CallKind::Read) > 0 || barrier_ != no_barrier || paused_ || gate_ != Gate::None) {
    return std::nullopt;
  }
  for (WorkerId id = first_reader_id; id < workers_.size(); ++id) {
    if (workers_[id].state == State::Parked) return lend(id);
  }
  return std::nullopt;
}

std::optional<WorkerId> Scheduler::lend_old_snapshot() {
  for (WorkerId id = first_reader_id; id < workers_.size(); ++id) {
    const WorkerStatus& reader = workers_[id];
    if (reader.kept == KeptSnapshot::Old && reader.job == nullptr && reader.state != State::Lent) {
      return lend(id);
    }
  }
  return std::nullopt;
}

void Scheduler::take_back(WorkerId id, KeptSnapshot kept, TimePoint now) {
  WorkerStatus& reader = workers_[id];
  assert(reader.state == State::Lent && reader.job == nullptr);
  reader.state = State::Parked;
  reader.returned = now;
  --lent_;
  set_kept(reader, kept);
}

void Scheduler::set_kept(WorkerStatus& worker, KeptSnapshot kept) {
  if (worker.kept != KeptSnapshot::None) --kept_snapshots_;
  worker.kept = kept;
  if (worker.kept != KeptSnapshot::None) ++kept_snapshots_;
}

void Scheduler::age_snapshots() {
  for (WorkerStatus& worker : workers_) {
    if (worker.kept == KeptSnapshot::Fresh) worker.kept = KeptSnapshot::Old;
  }
}

std::size_t Scheduler::awake() const {
  return static_cast<std::size_t>(std::ranges::count(workers_, State::Awake, &WorkerStatus::state));
}

bool Scheduler::can_serve_nested(WorkerId outer, CallKind kind) const {
  if (barrier_ != no_barrier) return false;
  if (gate_ != Gate::None &&
      (outer == writer_id || kind == CallKind::Write || waiting(CallKind::Write) > 0)) {
    return false;
  }
  return std::ranges::any_of(workers_, [&](const WorkerStatus& worker) {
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
  if (has_lent() || keeps_snapshots()) return false;
  return std::ranges::all_of(call_kinds, [&](CallKind kind) {
    return running(kind) == 0 && first_ticket(kind) >= barrier_;
  });
}

TimePoint Scheduler::oldest_read() const {
  TimePoint oldest = never;
  for (const WorkerStatus& worker : workers_) {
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
