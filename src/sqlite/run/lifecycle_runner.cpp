#include "sqlite/run/lifecycle_runner.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

DbError closed_while_waiting() {
  return {DbError::Closed, "the pool closed while the call waited"};
}

DbError drain_timeout() {
  return {DbError::Timeout, "calls were still running after twice the run timeout"};
}

Scheduler::Gate gate_for(const Database* database) {
  if (database == nullptr) return Scheduler::Gate::Wait;
  if (database->mode() == JournalMode::Wal) return Scheduler::Gate::None;
  return database->read_gate() == ReadGate::Reject ? Scheduler::Gate::Reject
                                                   : Scheduler::Gate::Wait;
}

DbPoolState state_of(const CurrentDatabase& current) {
  if (current.database() != nullptr) return DbPoolState::Open;
  return current.path().empty() ? DbPoolState::Closed : DbPoolState::Damaged;
}

}  // namespace

void LifecycleRunner::submit(LifecycleRequest& request) noexcept {
  const LifecycleEffect effect = request.op->effect();
  if (effect == LifecycleEffect::Opens) prepare_sqlite_for_fork();
  dispatcher_.update([&](Locked& locked) {
    const LifecycleState& lifecycle = locked->lifecycle;
    const bool nothing_to_close =
        lifecycle.is_shut_down() || (!lifecycle.has_database() && lifecycle.pending.empty());
    if (dispatcher_.worker_of(locked, request.origin)) {
      locked.fail(request, {DbError::Interact,
                            "a pool cannot be closed, reopened or replaced from inside "
                            "one of its closures, whose end it would wait for"});
    } else if (effect == LifecycleEffect::Closes && nothing_to_close) {
      locked.deliver(request);
    } else if (lifecycle.is_shut_down()) {
      locked.fail(request, context_destroyed());
    } else if (effect == LifecycleEffect::Replaces && !lifecycle.will_have_database()) {
      locked.fail(request, locked->closed_error());
    } else {
      enqueue(locked, std::move(request.op), &request);
    }
  });
}

void LifecycleRunner::enqueue(Locked& locked, std::unique_ptr<LifecycleOp> op,
                              LifecycleRequest* caller) {
  const bool closes = op->effect() == LifecycleEffect::Closes;
  if (closes) {
    while (Job* job = locked->scheduler.pop_before(Scheduler::no_barrier)) {
      locked.fail(*call_of(job), closed_while_waiting());
    }
    locked->lifecycle.pending.remove_if([&](const PendingOp& other) {
      const bool drop =
          other.phase == PendingOp::Phase::Queued && other.effect != LifecycleEffect::Closes;
      if (drop) locked.fail(*other.caller, closed_while_waiting());
      return drop;
    });
  }

  assert(closes || caller != nullptr);
  PendingOp& pending = locked->lifecycle.pending.emplace_back();
  pending.effect = op->effect();
  pending.op = std::move(op);
  pending.caller = caller;
  pending.ticket = locked->scheduler.issue_ticket();
  if (caller != nullptr) {
    pending.deadline =
        closes ? drain_deadline(locked.now) : after(locked.now, caller->options.timeout);
    if (pending.deadline <= locked.now) pending.stop.request(Stop::TimedOut);
    locked.fire_by(pending.deadline);
  }
  state_changed(locked);
}

TimePoint LifecycleRunner::drain_deadline(TimePoint start) const noexcept {
  const Duration run = std::max(context_.options.run_timeout, Duration(1));
  return after(after(start, run), run);
}

void LifecycleRunner::state_changed(Locked& locked) {
  const std::list<PendingOp>& pending = locked->lifecycle.pending;
  locked->scheduler.set_barrier(pending.empty() ? Scheduler::no_barrier : pending.front().ticket);

  if (pending.empty() && locked->lifecycle.state() != DbPoolState::Open) {
    if (locked->alarm) locked->alarm->set(never);
    work_ = nullptr;
    assert(keep_alive_.use_count() != 1 && "whoever entered the pool holds a reference");
    keep_alive_.reset();
  } else if (!keep_alive_) {
    keep_alive_ = owner_.lock();
    work_ = asio::prefer(dispatcher_.executor(), asio::execution::outstanding_work.tracked);
  }
}

void LifecycleRunner::close_in_background(Locked& locked) {
  if ((keep_alive_ || locked->lifecycle.has_database()) && !locked->lifecycle.is_shut_down()) {
    enqueue(locked, make_close(), nullptr);
  }
}

void LifecycleRunner::shut_down(Locked& locked) {
  if (!locked->lifecycle.is_shut_down()) {
    locked->lifecycle.set_state(DbPoolState::ShutDown);
    enqueue(locked, make_close(), nullptr);
  }
  for (PendingOp& pending : locked->lifecycle.pending) {
    if (pending.effect != LifecycleEffect::Closes) pending.stop.request(Stop::ContextDestroyed);
  }
}

void LifecycleRunner::cancel(LifecycleRequest& request, Stop why) noexcept {
  dispatcher_.update([&](Locked& locked) {
    const auto pending = std::ranges::find(locked->lifecycle.pending, &request, &PendingOp::caller);
    if (pending != locked->lifecycle.pending.end()) stop(locked, pending, why);
  });
}

void LifecycleRunner::stop(Locked& locked, Position pending, Stop why) {
  pending->deadline = never;
  if (pending->effect == LifecycleEffect::Closes) {
    // The close goes on without its caller.
    locked.fail(*std::exchange(pending->caller, nullptr),
                why == Stop::TimedOut ? drain_timeout() : stop_error(why));
  } else if (pending->phase == PendingOp::Phase::Queued) {
    locked.fail(*pending->caller, stop_error(why));
    locked->lifecycle.pending.erase(pending);
    state_changed(locked);
  } else {
    pending->stop.request(why);
  }
}

void LifecycleRunner::expire(Locked& locked) {
  std::list<PendingOp>& all = locked->lifecycle.pending;
  for (auto next = all.begin(); next != all.end();) {
    const auto pending = next++;
    if (pending->drain_deadline <= locked.now) {
      pending->stop.request(Stop::TimedOut);
    } else {
      locked.fire_by(pending->drain_deadline);
    }
    if (pending->deadline <= locked.now) {
      stop(locked, pending, Stop::TimedOut);
    } else {
      locked.fire_by(pending->deadline);
    }
  }
}

NextAction LifecycleRunner::run_once() {
  using Phase = PendingOp::Phase;
  while (true) {
    PendingOp* pending = nullptr;
    NextAction otherwise = NextAction::Sleep;
    OperationOptions options;
    bool drain_timed_out = false;
    dispatcher_.update([&](Locked& locked) {
      LifecycleState& lifecycle = locked->lifecycle;
      if (lifecycle.pending.empty() ||
          !lifecycle.can_advance(locked->scheduler.drained() && locked->syncs.idle())) {
        lifecycle.runner_awake = false;
        if (lifecycle.pending.empty()) otherwise = NextAction::Retire;
        return;
      }
      pending = &lifecycle.pending.front();
      assert(pending->phase == Phase::Queued || pending->phase == Phase::Draining);
      pending->phase = pending->phase == Phase::Queued ? Phase::Preparing : Phase::Applying;
      drain_timed_out = std::exchange(pending->drain_deadline, never) <= locked.now;
      if (pending->caller != nullptr) options = pending->caller->options;
    });
    if (pending == nullptr) return otherwise;

    Result<void> status = run_phase(*pending, options, drain_timed_out);
    if (pending->phase == Phase::Applying || !status) {
      finish(*pending, std::move(status));
      continue;
    }
    dispatcher_.update([&](Locked& locked) {
      pending->phase = Phase::Draining;
      if (pending->effect == LifecycleEffect::Closes) return;
      pending->drain_deadline = drain_deadline(locked.now);
      locked.fire_by(pending->drain_deadline);
    });
  }
}

/// Prepares or applies the operation, without the lock. Only this thread changes its phase.
Result<void> LifecycleRunner::run_phase(PendingOp& pending, OperationOptions options,
                                        bool drain_timed_out) {
  const OperationContext operation{context_, pending.stop, options};
  Result<void> status = attempt([&] {
    if (drain_timed_out && pending.stop.requested()) throw SqlError(drain_timeout());
    throw_if_stopped(pending.stop);
    if (pending.phase == PendingOp::Phase::Preparing)
      return pending.op->prepare(current_, operation);
    end_streams(pending.effect);
    pending.op->apply(current_, corruption_.is_set(), operation);
  });
  // A migration or on_connect that was stopped fails with SQLite's bare "interrupted".
  if (!status && status.error().sqlite_code() == SQLITE_INTERRUPT && pending.stop.requested()) {
    return std::unexpected(stop_error(pending.stop.reason()));
  }
  return status;
}

/// A stream that has no connection yet waits, as a later call does.
void LifecycleRunner::end_streams(LifecycleEffect effect) {
  const DbError reason(
      DbError::Closed,
      fmt::format("the stream was ended, because the database was {}",
                  effect == LifecycleEffect::Closes ? "closed" : "reopened, reset or restored"));
  for (const std::shared_ptr<Stream>& stream : streams_.all()) {
    if (stream->opened_at() != never) stream->end_and_wait(reason);
  }
}

/// Makes the pool's state agree with the database that it now has, and delivers the result.
void LifecycleRunner::finish(PendingOp& pending, Result<void> status) {
  pending.op.reset();
  const Database* const database = current_.database();
  if (database == nullptr) dispatcher_.retire_workers();
  if (current_.damage() && !corruption_.is_set()) {
    context_.log.error("{}", current_.damage()->message());
  }

  // A restore that got as far as its rename has a new, sound database, whatever failed after it.
  const bool renewed = database != nullptr && (status || status.error().outcome_unknown());
  if (renewed) context_.notifier->publish(TableSet::everything());
  context_.notifier->publish_state(!current_.path().empty());

  dispatcher_.update([&](Locked& locked) {
    locked->lifecycle.set_state(state_of(current_), current_.path());
    context_.journal_mode = database != nullptr ? database->mode() : JournalMode::Unknown;
    locked->scheduler.set_gate(gate_for(database));
    if (current_.damage() || renewed) corruption_.set(locked, current_.damage());
    optimize_timer_.set_enabled(locked, database != nullptr && !context_.options.read_only);

    if (pending.caller != nullptr) {
      pending.caller->status = std::move(status);
      locked.deliver(*pending.caller);
    }
    assert(&pending == &locked->lifecycle.pending.front());
    locked->lifecycle.pending.pop_front();
    state_changed(locked);
  });
}

}  // namespace copool::detail
