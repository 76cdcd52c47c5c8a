#include "sqlite/run/dispatcher.hpp"

#include "sqlite/storage/connect.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

std::string_view role_name(CallKind kind) {
  return kind == CallKind::Write ? "the writer" : kind == CallKind::Read ? "a reader" : "its turn";
}

}  // namespace

DbError SharedState::closed_error() const {
  return lifecycle.state() == DbPoolState::ClosedByFork ? open_at_fork(lifecycle.path())
                                                        : not_open();
}

Dispatcher::Dispatcher(const ContextBinding& binding, PoolContext& context,
                       CurrentDatabase& current, bool shares_threads)
    : binding_(binding),
      context_(context),
      current_(current),
      shares_threads_(shares_threads),
      // `open` reports a count that is out of range.
      readers_(std::clamp<std::size_t>(context.options.readers, 1, most_readers)) {}

Scheduler Dispatcher::make_scheduler() const {
  return {readers_, context_.options.max_waiters, /*standby_allowed=*/!shares_threads_, cores_};
}

void Dispatcher::submit(Call& call) noexcept {
  call.arrived = now();
  update(call.arrived, [&](Locked& locked) { admit(locked, call); });
}

void Dispatcher::admit(Locked& locked, Call& call) {
  if (!locked->lifecycle.will_have_database()) return locked.fail(call, locked->closed_error());
  if (locked->corruption && locked->lifecycle.pending.empty()) {
    return locked.fail(call, *locked->corruption);
  }
  if (call.stop.requested()) return locked.fail(call, stop_error(call.stop.reason()));
  if (const DbError* refusal = call.use.refusal()) return locked.fail(call, *refusal);

  const std::optional<WorkerId> outer = worker_of(locked, call.origin);
  if (outer && !locked->scheduler.can_serve_nested(*outer, call.kind)) {
    return locked.fail(call,
                       {DbError::Interact,
                        fmt::format("the call at {} was made inside a closure of the same pool, "
                                    "and could not run until that closure ended",
                                    describe(call.request.where))});
  }
  enqueue(locked, call);
  if (outer && call.queued()) locked->scheduler.note_nested(*outer, call);
}

void Dispatcher::enqueue(Locked& locked, Call& call) {
  const Duration timeout = context_.checkout_timeout(call.request.options);
  const bool may_wait = timeout > Duration::zero();
  // A call that may not wait is admitted only if a worker is free, which then needs time to wake.
  call.deadline = after(call.arrived, may_wait ? timeout : context_.options.run_timeout);

  switch (locked->scheduler.admit(call, may_wait)) {
    case Scheduler::Verdict::Queued: return locked.fire_by(call.deadline);
    case Scheduler::Verdict::GateClosed:
      return locked.fail(
          call,
          {DbError::Busy, fmt::format("a write is in progress on {}, which is in DELETE mode; "
                                      "with read_gate = Wait, reads queue behind it",
                                      context_.log.name())});
    case Scheduler::Verdict::WouldWait:
      if (!call.internal) context_.recorder(call.kind).timed_out();
      return locked.fail(call, {DbError::Timeout,
                                fmt::format("the checkout timeout is zero, and the call would have "
                                            "to wait for {} of {}",
                                            role_name(call.kind), context_.log.name())});
    case Scheduler::Verdict::Overloaded:
      return locked.fail(call, {DbError::Overloaded,
                                fmt::format("{} calls are already waiting for {} (max_waiters)",
                                            context_.options.max_waiters, context_.log.name())});
  }
}

std::optional<WorkerId> Dispatcher::worker_of(const Locked& locked, Origin closure) const {
  if (closure.pool != this) return std::nullopt;
  const auto all = locked->scheduler.workers();
  for (WorkerId id = 0; id < all.size(); ++id) {
    if (all[id].job != nullptr && all[id].job->ticket == closure.ticket) return id;
  }
  return std::nullopt;
}

Dispatcher::Assignment Dispatcher::take(Locked& locked, WorkerId id, TimePoint yield_at) {
  if (locked.now > yield_at) return {.otherwise = NextAction::Yield};
  if (locked->refuses_calls()) {
    locked->scheduler.park(id);
    return {};
  }
  if (Call* const call = call_of(locked->scheduler.take(id, locked.now))) {
    check_out(locked, *call);
    return {call, locked.now};
  }
  const bool standby = locked->scheduler.workers()[id].state == WorkerStatus::State::Standby;
  return {.otherwise = standby ? NextAction::SleepBriefly : NextAction::Sleep};
}

Call* Dispatcher::take_next_in_transaction(Locked& locked, WorkerId id) {
  if (locked->refuses_calls()) return nullptr;
  const WorkerStatus& worker = locked->scheduler.workers()[id];
  const Call& last = *call_of(worker.job);
  const Duration held = locked.now - worker.started;
  Call* const next = call_of(locked->scheduler.take_next_in_transaction(id, locked.now));
  if (next != nullptr) {
    check_in(last, held);
    check_out(locked, *next);
  }
  return next;
}

void Dispatcher::retake(Locked& locked, WorkerId id, Call& call) {
  check_in(locked, id);
  locked->scheduler.retake(id, call, locked.now);
  check_out(locked, call);
  if (locked->lifecycle.is_shut_down()) call.stop.request(Stop::ContextDestroyed);
}

void Dispatcher::release(Locked& locked, WorkerId id) {
  check_in(locked, id);
  locked->scheduler.release(id, locked.now);
}

void Dispatcher::put_back(Locked& locked, WorkerId id, TimePoint retry) {
  locked.fire_by(std::min(locked->scheduler.workers()[id].job->deadline, retry));
  check_in(locked, id);
  locked->scheduler.put_back(id, retry);
}

void Dispatcher::check_out(Locked& locked, Call& call) {
  if (Job* const next = locked->scheduler.first(call.kind)) prefetch_operation(call_of(next));
  MetricsRecorder& recorder = context_.recorder(call.kind);
  recorder.checked_out(locked.now - call.arrived);
  call.facts.started = std::min(call.facts.started, locked.now);
  recorder.set_waiters(locked->scheduler.waiting(call.kind));
  const TimePoint deadline = run_deadline(call, locked.now);
  if (deadline <= locked.now) {
    call.stop.request(Stop::TimedOut);
  } else {
    locked.fire_by(deadline);
  }
}

void Dispatcher::check_in(const Call& call, Duration held) {
  MetricsRecorder& recorder = context_.recorder(call.kind);
  recorder.checked_in(held);
  if (!call.status && call.stop.reason() == Stop::TimedOut) recorder.timed_out();
}

void Dispatcher::check_in(Locked& locked, WorkerId id) {
  const WorkerStatus& worker = locked->scheduler.workers()[id];
  check_in(*call_of(worker.job), locked.now - worker.started);
}

TimePoint Dispatcher::run_deadline(const Call& call, TimePoint started) const noexcept {
  // A maintenance call has one timeout for its wait and its work.
  return after(call.kind == CallKind::Maintenance ? call.arrived : started,
               context_.run_timeout(call.request.options));
}

void Dispatcher::cancel(Call& call, Stop why) noexcept {
  update([&](Locked& locked) {
    if (call.queued()) {
      locked->scheduler.withdraw(call);
      locked.fail(call, stop_error(why));
    } else if (const std::optional<WorkerId> id = worker_of(locked, {this, call.ticket})) {
      stop_running(locked, *id, why);
    } else {
      call.stop.request(why);
    }
  });
}

void Dispatcher::stop_running(Locked& locked, WorkerId id, Stop why) {
  // The flag stops statements and lock waits. The interrupt is for the few long steps, such as
  // count(*), that never check it. Under the lock, it cannot reach the worker's next call.
  if (call_of(locked->scheduler.workers()[id].job)->stop.request(why)) database().interrupt(id);
}

void Dispatcher::stop_running_calls(Locked& locked, Stop why) {
  for (WorkerId id = 0; id < workers(); ++id) {
    if (locked->scheduler.workers()[id].job != nullptr) stop_running(locked, id, why);
  }
}

void Dispatcher::expire(Locked& locked) {
  while (Job* job = locked->scheduler.pop_expired(locked.now)) {
    Call& call = *call_of(job);
    context_.recorder(call.kind).timed_out();
    locked.fail(call, {DbError::Timeout,
                       fmt::format("the checkout timeout of {} passed while the call waited for {} "
                                   "of {}",
                                   describe(call.deadline - call.arrived), role_name(call.kind),
                                   context_.log.name())});
  }
  locked.fire_by(locked->scheduler.next_deadline());

  for (WorkerId id = 0; id < workers(); ++id) {
    const WorkerStatus& worker = locked->scheduler.workers()[id];
    if (worker.retry > locked.now) locked.fire_by(worker.retry);
    if (worker.job == nullptr) continue;
    const TimePoint deadline = run_deadline(*call_of(worker.job), worker.started);
    deadline <= locked.now ? stop_running(locked, id, Stop::TimedOut) : locked.fire_by(deadline);
  }
}

void Dispatcher::plan(Locked& locked) {
  const Scheduler& scheduler = locked->scheduler;
  plan_workers(locked);
  if (!locked->held_reads.empty() && !locked->may_hold_reads()) {
    locked.deliver_held_reads();
  }
  if (locked->syncs.wake_syncer()) locked.effects_->threads_to_wake.push_back(syncer_thread());
  if (scheduler.keeps_snapshots() && !std::exchange(locked->releaser_awake, true)) {
    locked.effects_->threads_to_wake.push_back(releaser_thread());
  }

  LifecycleState& lifecycle = locked->lifecycle;
  if (!lifecycle.pending.empty() && !lifecycle.runner_awake &&
      lifecycle.can_advance(scheduler.drained() && locked->syncs.idle())) {
    lifecycle.runner_awake = true;
    locked.effects_->threads_to_wake.push_back(lifecycle_thread());
  }

  const std::size_t busy = scheduler.awake() + (locked->syncs.idle() ? 0 : 1);
  const bool spare = std::max<std::size_t>(busy, 1) < cores_;
  if (core_to_spare_.load(std::memory_order_relaxed) != spare) core_to_spare_ = spare;
  for (const CallKind kind : {CallKind::Read, CallKind::Write}) {
    context_.recorder(kind).set_waiters(scheduler.waiting(kind));
  }
}

void Dispatcher::plan_workers(Locked& locked) {
  if (locked->refuses_calls()) {
    // Calls behind a pending lifecycle operation may still find a database.
    while (Job* job = locked->scheduler.pop_before(locked->scheduler.barrier())) {
      locked.fail(*call_of(job),
                  locked->lifecycle.has_database() ? *locked->corruption : locked->closed_error());
    }
  }
  while (const std::optional<WorkerId> id = locked->scheduler.next_to_wake(locked.now)) {
    locked.effects_->threads_to_wake.push_back(*id);
  }
}

void Dispatcher::apply(const Effects& effects) noexcept {
  for (const std::size_t thread : effects.threads_to_wake) {
    if (!threads_[thread].wake()) retry_wake_later(thread);
  }
  Operation::deliver({effects.to_deliver.data(), effects.to_deliver.size()});
}

void Dispatcher::retry_wake_later(std::size_t thread) noexcept {
  context_.log.error("cannot start a thread; trying again shortly");
  with_lock(now(), [&](Locked& locked) {
    const TimePoint retry = locked.now + std::chrono::milliseconds(100);
    if (thread == syncer_thread()) {
      locked->syncs.syncer_sleeps();
    } else if (thread == releaser_thread()) {
      locked->releaser_awake = false;
    } else if (thread == lifecycle_thread()) {
      locked->lifecycle.runner_awake = false;
    } else {
      locked->scheduler.pass_over(thread, retry);
    }
    // If it was the standby reader, nothing will deliver the held reads, so the alarm does it now.
    locked.fire_by(locked->held_reads.empty() ? retry : locked.now);
  });
}

Duration Dispatcher::polling_limit(CallKind kind) const noexcept {
  const DbPoolOptions& options = context_.options;
  const bool waits_for_disk = kind == CallKind::Maintenance ||
                              (kind == CallKind::Write && options.durability == Durability::Full &&
                               context_.journal_mode != JournalMode::Memory);
  return waits_for_disk || !core_to_spare_.load(std::memory_order_relaxed) ? Duration::zero()
                                                                           : options.spin;
}

void Dispatcher::add_thread(const asio::any_io_executor& shared, WorkerThread::RunOnce run_once) {
  assert(threads_.size() <= lifecycle_thread());
  threads_.emplace_back(shared, binding_.threads(), std::move(run_once), context_.options.spin);
}

void Dispatcher::retire_workers() noexcept {
  for (std::size_t i = 0; i < lifecycle_thread(); ++i) threads_[i].retire();
}

void Dispatcher::stop_threads() noexcept {
  for (WorkerThread& thread : threads_) thread.stop();
}

bool Dispatcher::was_idle_at_fork() const COPOOL_ANNOTATE(no_thread_safety_analysis) {
  return state_.lifecycle.pending.empty() &&
         std::ranges::none_of(state_.scheduler.workers(),
                              [](const WorkerStatus& worker) { return worker.job != nullptr; });
}

SharedState& Dispatcher::reset_in_child() COPOOL_ANNOTATE(no_thread_safety_analysis) {
  // The old objects are not destroyed, since the parent's threads may have left them half changed.
  const Scheduler::Gate gate = state_.scheduler.gate();
  new (&state_.scheduler) Scheduler(make_scheduler());
  state_.scheduler.set_gate(gate);
  std::construct_at(&state_.syncs);
  std::construct_at(&state_.lifecycle.pending);
  state_.held_reads.clear();
  state_.releaser_awake = false;
  state_.lifecycle.runner_awake = false;
  return state_;
}

}  // namespace copool::detail
