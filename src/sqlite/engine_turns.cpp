#include "sqlite/db_pool_impl.hpp"
#include "sqlite/run/transaction.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;

/// How long a strand keeps a shared thread before it lets other pools in.
constexpr Duration shared_turn = 1ms;
/// How long a batch takes in members. The first of them then waits for the last alone.
constexpr Duration batch_time = 5ms;
/// A read that has run this long is not waited for to restart the WAL.
constexpr Duration long_read = 500ms;

/// How long a reader that could not connect is left alone.
constexpr Duration reconnect_pause = 1s;

thread_local Origin current_closure;

/// Marks this thread as running `call`, so that calls made by its closure can be told apart.
class Running {
 public:
  Running(const DbPoolImpl& impl, Call& call) : call_(call) {
    current_closure = {&impl, call.ticket};
    call.use.enter();
  }
  Running(const Running&) = delete;
  Running& operator=(const Running&) = delete;
  ~Running() {
    call_.use.end();
    current_closure = {};
  }

 private:
  Call& call_;
};

}  // namespace

Origin DbPoolImpl::running_here() noexcept { return current_closure; }

NextAction DbPoolImpl::seat_turn(WorkerId worker) {
  TimePoint started = clock_->now();
  const TimePoint turn_ends = shares_threads_ ? started + shared_turn : never;
  NextAction rest = NextAction::Sleep;
  Call* call = nullptr;
  {
    Step step(*this, started);
    deliver_held(step);
    call = take(step, worker, turn_ends, rest);
  }

  // Each step ends one call and takes the next, with no trip through the event loop.
  Batch batch;
  while (call != nullptr) {
    if (worker == writer_id) {
      batch.assign(1, call);
      write(batch, started);
    } else if (Call* const last = read_in_one_snapshot(worker, *call, started, turn_ends)) {
      batch.assign(1, last);
    } else {
      return NextAction::Sleep;
    }
    {
      Step step(*this);
      started = step.now;
      check_in(worker, step.now);
      scheduler_.release(worker, step.now);
      if (!hand_over(step, batch) ||
          !syncs_.suits_writer(scheduler_.has_startable(CallKind::Write)) || !syncs_.begin()) {
        call = take(step, worker, turn_ends, rest);
        continue;
      }
    }
    const Result<void> synced = database().sync();
    Step step(*this);
    started = step.now;
    deliver_synced(step, synced);
    call = take(step, worker, turn_ends, rest);
  }
  return rest;
}

Call* DbPoolImpl::take(Step& step, WorkerId worker, TimePoint turn_ends, NextAction& rest) {
  if (step.now > turn_ends) {
    rest = NextAction::Yield;
    return nullptr;
  }
  Call* const call = refusing() ? nullptr : call_of(scheduler_.take(worker, step.now));
  if (call != nullptr) {
    check_out(*call, step.now);
  } else if (refusing()) {
    scheduler_.park(worker);
  } else if (scheduler_.workers()[worker].state == Scheduler::Worker::State::Standby) {
    rest = NextAction::SleepBriefly;
  }
  return call;
}

Call* DbPoolImpl::take_next_in_transaction(WorkerId worker, TimePoint now) {
  if (refusing()) return nullptr;
  const Scheduler::Worker& place = scheduler_.workers()[worker];
  const Call& last = *call_of(place.job);
  const Duration held = now - place.started;
  Call* const call = call_of(scheduler_.take_next_in_transaction(worker, now));
  if (call != nullptr) {
    check_in(last, held);
    check_out(*call, now);
  }
  return call;
}

void DbPoolImpl::check_out(Call& call, TimePoint now) {
  if (Job* const next = scheduler_.first(call.kind)) prefetch_operation(call_of(next));
  MetricsRecorder& recorder = context_.recorder(call.kind);
  recorder.checked_out(now - call.arrived);
  recorder.set_waiters(scheduler_.waiting(call.kind));
  const TimePoint deadline = run_deadline(call, now);
  deadline <= now ? void(call.stop.request(Stop::TimedOut)) : fire_by(deadline);
}

void DbPoolImpl::check_in(const Call& call, Duration held) {
  MetricsRecorder& recorder = context_.recorder(call.kind);
  recorder.checked_in(held);
  if (!call.status && call.stop.reason() == Stop::TimedOut) recorder.timed_out();
}

void DbPoolImpl::check_in(WorkerId worker, TimePoint now) {
  const Scheduler::Worker& place = scheduler_.workers()[worker];
  check_in(*call_of(place.job), now - place.started);
}

Call* DbPoolImpl::read_in_one_snapshot(WorkerId worker, Call& first, TimePoint started,
                                       TimePoint turn_ends) {
  Call* call = &first;
  while (true) {
    {
      const Running running(*this, *call);
      run_read(database(), worker, *call);
    }
    if (database().existing(worker) == nullptr && leave_to_open_reader(worker, *call))
      return nullptr;
    const TimePoint now = clock_->now();
    review(*call, now - std::exchange(started, now));
    if (!call->status || call->shares == Shares::Nothing || now > turn_ends ||
        !database().existing(worker)->shareable()) {
      break;
    }
    {
      // One read for another gives nobody cause to wake, so most need no step.
      const Lock lock(mutex_);
      Call* const follower = take_next_in_transaction(worker, now);
      if (follower == nullptr) break;
      held_.push_back(std::exchange(call, follower));
      if (scheduler_.may_hold_results(held_.size())) continue;
    }
    const Step delivery(*this, now);
  }
  clean_up(worker, *call);
  return call;
}

/// A process that has run out of descriptors can still serve reads with the readers that it has.
bool DbPoolImpl::leave_to_open_reader(WorkerId worker, Call& call) {
  if (call.kind != CallKind::Read ||
      primary(call.status.error().sqlite_code()) != SQLITE_CANTOPEN ||
      checkout_timeout(call) == Duration::zero() ||
      context_.recorder(CallKind::Read).read().total == 0) {
    return false;
  }
  context_.strictness.warn(call.status.error().message(), {},
                           {.name = "reads wait for the readers that are open"});
  Step step(*this);
  if (call.stop.requested()) return false;
  call.status = {};
  check_in(worker, step.now);
  scheduler_.put_back(worker, step.now + reconnect_pause);
  fire_by(std::min(call.deadline, step.now + reconnect_pause));
  return true;
}

void DbPoolImpl::write(Batch& batch, TimePoint started) {
  batch.front()->shares == Shares::Transaction ? write_batch(batch, started)
                                               : write_in_one_run(batch, started);
  Session* const writer = database().existing(writer_id);
  Checkpointer& checkpointer = database().checkpointer();
  if (writer != nullptr) {
    writer->transaction().release_read_lock();
    checkpointer.retry_truncation(*writer, context_.options.busy_timeout);
  }
  // Such a closure may have displaced the hook that reports the size of the WAL.
  if (writer == nullptr || writer->handle_exposed()) checkpointer.measure_file();
  // A connection reads the statistics only when it reads the schema.
  if (std::exchange(statistics_changed_, false)) database().renew_readers();
  if (checkpointer.overdue()) restart_wal();
}

void DbPoolImpl::write_in_one_run(Batch& batch, TimePoint started) {
  const TimePoint ends = started + (shares_threads_ ? shared_turn : batch_time);
  for (bool following = false;; following = true) {
    started = write_alone(*batch.front(), started, following);
    if (!batch.front()->status || started > ends || database().checkpointer().overdue()) return;
    Step step(*this, started);
    Call* const follower = take_next_in_transaction(writer_id, step.now);
    if (follower == nullptr) return;
    hand_over(step, batch);
    batch.front() = follower;
  }
}

TimePoint DbPoolImpl::write_alone(Call& call, TimePoint started, bool following) {
  {
    const Running running(*this, call);
    run_write(database(), call, following);
  }
  if (call.status) context_.commits.add(1);
  const TimePoint ended = clock_->now();
  review(call, ended - started);
  clean_up(writer_id, call);
  return ended;
}

void DbPoolImpl::write_batch(Batch& batch, TimePoint started) {
  const TimePoint closes = started + (shares_threads_ ? shared_turn : batch_time);
  bool alive = true;
  while (true) {
    Call& member = *batch.back();
    {
      const Running running(*this, member);
      alive = run_member(database(), member);
    }
    const TimePoint now = clock_->now();
    review(member, now - std::exchange(started, now));
    if (!alive || now > closes || member.stop.requested() ||
        !database().existing(writer_id)->shareable()) {
      break;
    }
    const Lock lock(mutex_);
    Call* const follower = take_next_in_transaction(writer_id, now);
    if (follower == nullptr) break;
    batch.push_back(follower);
  }

  const Result<void> committed = alive ? commit(database()) : batch.back()->status;
  clean_up(writer_id, *batch.back());
  if (alive && committed) return context_.commits.add(1);

  if (alive && (committed.error().outcome_unknown() || batch.size() == 1)) {
    for (Call* member : batch) {
      if (member->status) member->status = committed;
    }
    return;
  }
  // Nothing was stored. The member that caused this keeps its error, and the others run again,
  // failed ones too, since their errors may have rested on rows that are now gone.
  const std::span again(batch.data(), batch.size() - (alive ? 0 : 1));
  for (Call* member : again) member->stop.cancel_commit();
  for (Call* member : again) {
    write_alone(*member, retake(*member));
  }
}

TimePoint DbPoolImpl::retake(Call& call) {
  Step step(*this);
  check_in(writer_id, step.now);
  scheduler_.retake(writer_id, call, step.now);
  check_out(call, step.now);
  if (evicted_) call.stop.request(Stop::ContextDestroyed);
  return step.now;
}

void DbPoolImpl::review(Call& call, Duration held) {
  if (held > context_.options.slow_call && call.kind != CallKind::Maintenance) {
    context_.log.warn("slow {}: {} at {}", call.kind == CallKind::Write ? "write" : "read",
                      describe(held), describe(call.request.where));
  }
  if (call.status || call.stop.begin_commit()) return;

  // Whatever a stopped closure made of its interruption, the caller hears why it was stopped.
  const DbError& error = call.status.error();
  if (error.kind() == DbError::Corrupt || error.outcome_unknown()) return;
  call.status = std::unexpected(
      call.stop.reason() != Stop::TimedOut
          ? stop_error(call.stop.reason())
          : DbError(DbError::Timeout,
                    fmt::format("the run timeout of {} passed in the call at {} on {}",
                                describe(run_timeout(call)), describe(call.request.where),
                                context_.log.name())));
}

void DbPoolImpl::clean_up(WorkerId worker, const Call& call) {
  Session* const session = database().existing(worker);
  if (session == nullptr) {
    // It could not connect.
    if (call.status.error().kind() == DbError::Corrupt) mark_corrupt(call.status.error());
    return;
  }
  session->set_stop_flag(nullptr);
  if (!session->transaction().keeps_read_lock()) session->transaction().rollback();
  if (session->damage()) mark_corrupt(*session->damage());
  if (session->failed_sync() && worker == writer_id) {
    database().sync_fault().record(*session->failed_sync());
  }
  // An errand's connection is not kept, so that each reads the disk and not a cache.
  if (session->must_replace() || worker == maintenance_id) database().discard(worker);
}

bool DbPoolImpl::hand_over(Step& step, Batch& batch) {
  if (batch.front()->kind == CallKind::Read) {
    held_.push_back(batch.front());
    return false;
  }
  const auto committed = [](const Call* call) {
    return call->status || call->status.error().outcome_unknown() ||
           !call->request.options.transaction;
  };
  // An error such as a duplicate key may rest on rows that are not on disk yet, so it waits too.
  const bool needs_sync = batch.front()->kind == CallKind::Write && database().shares_sync() &&
                          (std::ranges::any_of(batch, committed) ||
                           (!syncs_.idle() && !batch.front()->stop.requested()));
  for (Call* call : batch) needs_sync ? syncs_.add(*call) : step.deliver(*call);
  return needs_sync;
}

void DbPoolImpl::deliver_held(Step& step) {
  for (Call* call : held_) step.deliver(*call);
  held_.clear();
}

NextAction DbPoolImpl::sync_turn() {
  bool began = false;
  {
    Step step(*this);
    began = syncs_.begin();
    if (!began) syncs_.rest();
  }
  while (began) {
    const Result<void> synced = database().sync();
    Step step(*this);
    deliver_synced(step, synced);
    if (shares_threads_ && !evicted_) return NextAction::Yield;
    began = syncs_.begin();
    if (!began) syncs_.rest();
  }
  return NextAction::Sleep;
}

void DbPoolImpl::deliver_synced(Step& step, const Result<void>& synced) {
  for (Job* job : syncs_.covered()) {
    Call& call = *call_of(job);
    if (call.status && !synced) {
      call.status = std::unexpected(synced.error().with_outcome_unknown());
    } else if (!synced && primary(call.status.error().sqlite_code()) == SQLITE_CONSTRAINT) {
      // The row that was in its way may be lost.
      call.status = std::unexpected(synced.error().with_context(call.status.error().message()));
    }
    step.deliver(call);
  }
  syncs_.end();
}

void DbPoolImpl::restart_wal() {
  Checkpointer& checkpointer = database().checkpointer();
  bool has_long_read = false;
  {
    Step step(*this);
    has_long_read = step.now - std::min(step.now, scheduler_.oldest_read()) >= long_read;
    scheduler_.pause_reads(!has_long_read);
  }
  // The last call may have cost the writer its connection. The newest read may have only just
  // begun, so the wait is as long as any read that is not a long one.
  if (!has_long_read) {
    std::ignore = attempt([&] {
      checkpointer.restart(database().session(writer_id, nullptr), long_read,
                           context_.options.busy_timeout);
    });
  }
  if (checkpointer.too_large()) {
    checkpointer.postpone();
    context_.log.warn(
        "the WAL has grown to {} MiB, because a long read or a backup keeps it from "
        "starting over",
        checkpointer.largest() >> 20);
  }
  Step step(*this);
  scheduler_.pause_reads(false);
}

}  // namespace copool::detail
