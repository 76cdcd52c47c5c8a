#include "sqlite/db_pool_impl.hpp"

#include <algorithm>
#include <boost/asio/post.hpp>

namespace copool::detail {
namespace {

using Effect = LifecycleOp::Effect;

DbError closed_while_waiting() {
  return {DbError::Closed, "the pool closed while the call waited"};
}

DbError drain_timeout() {
  return {DbError::Timeout, "calls were still running after twice the run timeout"};
}

Scheduler::Gate gate_for(const Database& database) {
  if (database.mode() == JournalMode::Wal) return Scheduler::Gate::None;
  return database.read_gate() == ReadGate::Reject ? Scheduler::Gate::Reject : Scheduler::Gate::Wait;
}

}  // namespace

void DbPoolImpl::submit(LifecycleCall& call) noexcept {
  const Effect effect = call.change->effect();
  if (effect == Effect::Opens) prepare_sqlite_for_fork();
  Step step(*this);
  if (worker_of(call.origin)) {
    step.fail(call, {DbError::Interact,
                     "a pool cannot be closed, reopened or replaced from inside "
                     "one of its closures, whose end it would wait for"});
  } else if (effect == Effect::Closes && (evicted_ || (!attached_ && changes_.empty()))) {
    step.deliver(call);
  } else if (evicted_) {
    step.fail(call, stop_error(Stop::ContextDestroyed));
  } else if (effect == Effect::Keeps && !accepting_) {
    step.fail(call, closed_error());
  } else {
    add_change(step, std::move(call.change), &call);
  }
}

void DbPoolImpl::add_change(Step& step, std::unique_ptr<LifecycleOp> change,
                            LifecycleCall* caller) {
  const Effect effect = change->effect();
  if (effect == Effect::Closes) {
    while (Job* job = scheduler_.pop_before(Scheduler::no_barrier)) {
      step.fail(*call_of(job), closed_while_waiting());
    }
    changes_.remove_if([&](PendingChange& pending) {
      const bool drop = pending.phase == PendingChange::Phase::Queued && pending.effect != effect;
      if (drop) step.fail(*pending.caller, closed_while_waiting());
      return drop;
    });
  }

  PendingChange& pending = changes_.emplace_back();
  pending.change = std::move(change);
  pending.effect = effect;
  pending.caller = caller;
  pending.ticket = scheduler_.issue_ticket();
  if (caller != nullptr) {
    pending.deadline = effect == Effect::Closes ? drain_deadline(step.now)
                                                : after(step.now, caller->options.timeout);
    if (pending.deadline <= step.now) pending.stop.request(Stop::TimedOut);
    fire_by(pending.deadline);
  }
  changes_moved();
}

TimePoint DbPoolImpl::drain_deadline(TimePoint start) const noexcept {
  const Duration run = std::max(context_.options.run_timeout, Duration(1));
  return after(after(start, run), run);
}

void DbPoolImpl::changes_moved() {
  scheduler_.set_barrier(changes_.empty() ? Scheduler::no_barrier : changes_.front().ticket);
  accepting_ = attached_;
  for (const PendingChange& pending : changes_) {
    if (pending.effect != Effect::Keeps) accepting_ = pending.effect == Effect::Opens;
  }

  if (changes_.empty() && mode_ == JournalMode::Unknown) {
    if (alarm_) alarm_->set(never);
    work_ = nullptr;
    self_.reset();  // never the last owner: whoever called in has one
  } else if (!self_) {
    self_ = shared_from_this();
    work_ = asio::prefer(executor_, asio::execution::outstanding_work.tracked);
  }
}

void DbPoolImpl::cancel(LifecycleCall& call, Stop why) noexcept {
  Step step(*this);
  const auto pending = std::ranges::find(changes_, &call, &PendingChange::caller);
  if (pending != changes_.end()) stop_change(step, pending, why);
}

void DbPoolImpl::stop_change(Step& step, std::list<PendingChange>::iterator pending, Stop why) {
  pending->deadline = never;
  if (pending->effect == Effect::Closes) {
    // The closing goes on without its caller.
    step.fail(*std::exchange(pending->caller, nullptr),
              why == Stop::TimedOut ? drain_timeout() : stop_error(why));
  } else if (pending->phase == PendingChange::Phase::Queued) {
    step.fail(*pending->caller, stop_error(why));
    changes_.erase(pending);
    changes_moved();
  } else {
    pending->stop.request(why);
  }
}

void DbPoolImpl::expire_changes(Step& step) {
  for (auto next = changes_.begin(); next != changes_.end();) {
    const auto pending = next++;
    if (pending->drain_deadline <= step.now) {
      pending->stop.request(Stop::TimedOut);
    } else {
      fire_by(pending->drain_deadline);
    }
    if (pending->deadline <= step.now) {
      stop_change(step, pending, Stop::TimedOut);
    } else {
      fire_by(pending->deadline);
    }
  }
}

bool DbPoolImpl::change_can_go_on() const {
  const PendingChange& pending = changes_.front();
  return pending.phase == PendingChange::Phase::Queued || pending.stop.requested() ||
         (scheduler_.drained() && syncs_.idle());
}

NextAction DbPoolImpl::change_turn() {
  using Phase = PendingChange::Phase;
  while (true) {
    PendingChange* pending = nullptr;
    OperationOptions asked;
    bool applying = false;
    bool drain_timed_out = false;
    {
      Step step(*this);
      if (changes_.empty() || !change_can_go_on()) {
        change_strand_awake_ = false;
        return changes_.empty() ? NextAction::Retire : NextAction::Sleep;
      }
      pending = &changes_.front();
      applying = pending->phase == Phase::Draining;
      pending->phase = applying ? Phase::Applying : Phase::Preparing;
      drain_timed_out = std::exchange(pending->drain_deadline, never) <= step.now;
      if (pending->caller != nullptr) asked = pending->caller->options;
    }

    const OperationContext operation{context_, pending->stop, asked};
    Result<void> status = attempt([&] {
      if (drain_timed_out && pending->stop.requested()) throw SqlError(drain_timeout());
      throw_if_stopped(pending->stop);
      applying ? pending->change->apply(current_, corrupt_, operation)
               : pending->change->prepare(current_, operation);
    });
    // A migration or on_connect that was stopped fails with SQLite's bare "interrupted".
    if (!status && status.error().sqlite_code() == SQLITE_INTERRUPT && pending->stop.requested()) {
      status = std::unexpected(stop_error(pending->stop.reason()));
    }
    if (applying || !status) {
      finish_change(*pending, std::move(status));
      continue;
    }

    Step step(*this);
    pending->phase = Phase::Draining;
    if (pending->effect != Effect::Closes) pending->drain_deadline = drain_deadline(step.now);
    fire_by(pending->drain_deadline);
  }
}

void DbPoolImpl::finish_change(PendingChange& pending, Result<void> status) {
  pending.change.reset();
  const Database* const database = current_.database();
  if (database == nullptr) {
    for (std::size_t i = 0; i < change_strand(); ++i) strands_[i].retire();
  }
  if (current_.damage() && !corrupt_) context_.log.error("{}", current_.damage()->message());

  // A swap that got as far as its rename has a new, sound database, whatever failed after it.
  const bool renewed = database != nullptr && (status || status.error().outcome_unknown());
  if (renewed) context_.notifier->publish(TableSet::everything());
  context_.notifier->publish_state(!current_.path().empty());

  Step step(*this);
  path_ = current_.path();
  attached_ = !path_.empty();
  if (attached_) closed_by_fork_.reset();
  mode_ = database != nullptr ? database->mode() : JournalMode::Unknown;
  scheduler_.set_gate(database != nullptr ? gate_for(*database) : Scheduler::Gate::Wait);

  if (current_.damage()) {
    set_corrupt(current_.damage());
  } else if (renewed) {
    set_corrupt(std::nullopt);
  }

  if (database == nullptr || context_.options.read_only) {
    next_optimize_ = never;
  } else if (next_optimize_ == never) {
    next_optimize_ = after(step.now, context_.options.optimize_interval);
    fire_by(next_optimize_);
  }

  if (pending.caller != nullptr) {
    pending.caller->status = std::move(status);
    step.deliver(*pending.caller);
  }
  changes_.pop_front();
  changes_moved();
}

void DbPoolImpl::mark_corrupt(const DbError& cause) {
  {
    Step step(*this);
    if (corrupt_) return;
    set_corrupt(cause);
  }
  context_.notifier->publish_state();
  context_.log.error("calls are refused until a reopen, reset or restore: {}", cause.message());
}

void DbPoolImpl::set_corrupt(std::optional<DbError> cause) {
  damage_ = std::move(cause);
  const bool corrupt = damage_.has_value();
  if (corrupt_.exchange(corrupt) == corrupt || !corruption_callback_ || evicted_) return;
  unannounced_.push_back(corrupt);
  if (unannounced_.size() == 1) post_announcement();
}

void DbPoolImpl::post_announcement() {
  // One at a time, so that they keep their order on an executor with many threads.
  asio::post(executor_, [self = shared_from_this()] {
    std::shared_ptr<Callback<bool>> callback;
    bool corrupt = false;
    {
      const Lock lock(self->mutex_);
      callback = self->corruption_callback_;
      corrupt = self->unannounced_.front();
    }
    if (callback) {
      if (const Result<void> told = attempt([&] { return callback->run(corrupt); }); !told) {
        self->context_.log.error("in the corruption callback, {}", told.error().message());
      }
    }
    const Lock lock(self->mutex_);
    self->unannounced_.pop_front();
    if (!self->unannounced_.empty()) self->post_announcement();
  });
}

void DbPoolImpl::set_corruption_callback(Callback<bool> callback) {
  // The old one may hold the pool's last handle, so it is destroyed without the lock.
  auto other = callback ? std::make_shared<Callback<bool>>(std::move(callback)) : nullptr;
  const Lock lock(mutex_);
  corruption_callback_.swap(other);
}

void DbPoolImpl::release() noexcept {
  Step step(*this);
  if ((self_ || attached_) && !evicted_) add_change(step, make_close(), nullptr);
}

void DbPoolImpl::evict(bool home) noexcept {
  const std::scoped_lock one_at_a_time(eviction_mutex_);
  {
    Step step(*this);
    if (!std::exchange(evicted_, true)) add_change(step, make_close(), nullptr);
    for (PendingChange& pending : changes_) {
      if (pending.effect != Effect::Closes) pending.stop.request(Stop::ContextDestroyed);
    }
    for (WorkerId worker = 0; worker < scheduler_.workers().size(); ++worker) {
      if (scheduler_.workers()[worker].job != nullptr) stop_running(worker, Stop::ContextDestroyed);
    }
  }
  // The blocking executor may never run again, so what is left is done here.
  for (WorkerThread& strand : strands_) strand.stop();
  sync_turn();
  change_turn();

  set_corruption_callback(nullptr);
  const Lock lock(mutex_);
  alarm_.reset();
  blocking_executor_ = nullptr;
  if (home) executor_ = nullptr;
}

}  // namespace copool::detail
