#include "sqlite/engine.hpp"
#include "sqlite/transaction.hpp"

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
  Running(const Engine& engine, Call& call) : call_(call) {
    current_closure = {&engine, call.ticket};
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

Origin Engine::running_here() noexcept { return current_closure; }

Rest Engine::seat_turn(SeatId seat) {
  TimePoint started = clock_->now();
  const TimePoint turn_ends = shares_threads_ ? started + shared_turn : never;
  Rest rest = Rest::UntilWoken;
  Call* call = nullptr;
  {
    Step step(*this, started);
    deliver_held(step);
    call = take(step, seat, turn_ends, rest);
  }

  // Each step ends one call and takes the next, with no trip through the event loop.
  Batch batch;
  while (call != nullptr) {
    if (seat == writer_seat) {
      batch.assign(1, call);
      write(batch, started);
    } else if (Call* const last = read_in_one_snapshot(seat, *call, started, turn_ends)) {
      batch.assign(1, last);
    } else {
      return Rest::UntilWoken;
    }
    {
      Step step(*this);
      started = step.now;
      check_in(seat, step.now);
      scheduler_.release(seat, step.now);
      if (!hand_over(step, batch) || !syncs_.suits_writer(scheduler_.has_startable(Lane::Write)) ||
          !syncs_.begin()) {
        call = take(step, seat, turn_ends, rest);
        continue;
      }
    }
    const Result<void> synced = database().sync();
    Step step(*this);
    started = step.now;
    deliver_synced(step, synced);
    call = take(step, seat, turn_ends, rest);
  }
  return rest;
}

Call* Engine::take(Step& step, SeatId seat, TimePoint turn_ends, Rest& rest) {
  if (step.now > turn_ends) {
    rest = Rest::Yield;
    return nullptr;
  }
  Call* const call = refusing() ? nullptr : call_of(scheduler_.take(seat, step.now));
  if (call != nullptr) {
    check_out(*call, step.now);
  } else if (refusing()) {
    scheduler_.park(seat);
  } else if (scheduler_.seats()[seat].state == Scheduler::Seat::State::Watching) {
    rest = Rest::Briefly;
  }
  return call;
}

Call* Engine::take_follower(SeatId seat, TimePoint now) {
  if (refusing()) return nullptr;
  const Scheduler::Seat& place = scheduler_.seats()[seat];
  const Call& last = *call_of(place.job);
  const Duration held = now - place.started;
  Call* const call = call_of(scheduler_.take_follower(seat, now));
  if (call != nullptr) {
    check_in(last, held);
    check_out(*call, now);
  }
  return call;
}

void Engine::check_out(Call& call, TimePoint now) {
  if (Job* const next = scheduler_.first(call.lane)) prefetch_operation(call_of(next));
  Meter& meter = setting_.meter(call.lane);
  meter.checked_out(now - call.arrived);
  meter.set_waiters(scheduler_.waiting(call.lane));
  const TimePoint deadline = run_deadline(call, now);
  deadline <= now ? void(call.stop.request(Stop::TimedOut)) : ring_by(deadline);
}

void Engine::check_in(const Call& call, Duration held) {
  Meter& meter = setting_.meter(call.lane);
  meter.checked_in(held);
  if (!call.status && call.stop.reason() == Stop::TimedOut) meter.timed_out();
}

void Engine::check_in(SeatId seat, TimePoint now) {
  const Scheduler::Seat& place = scheduler_.seats()[seat];
  check_in(*call_of(place.job), now - place.started);
}

Call* Engine::read_in_one_snapshot(SeatId seat, Call& first, TimePoint started,
                                   TimePoint turn_ends) {
  Call* call = &first;
  while (true) {
    {
      const Running running(*this, *call);
      run_read(database(), seat, *call);
    }
    if (database().existing(seat) == nullptr && leave_to_open_reader(seat, *call)) return nullptr;
    const TimePoint now = clock_->now();
    review(*call, now - std::exchange(started, now));
    if (!call->status || call->shares == Shares::Nothing || now > turn_ends ||
        !database().existing(seat)->shareable()) {
      break;
    }
    {
      // One read for another gives nobody cause to wake, so most need no step.
      const Lock lock(mutex_);
      Call* const follower = take_follower(seat, now);
      if (follower == nullptr) break;
      held_.push_back(std::exchange(call, follower));
      if (scheduler_.may_hold_results(held_.size())) continue;
    }
    const Step delivery(*this, now);
  }
  clean_up(seat, *call);
  return call;
}

/// A process that has run out of descriptors can still serve reads with the readers that it has.
bool Engine::leave_to_open_reader(SeatId seat, Call& call) {
  if (call.lane != Lane::Read || primary(call.status.error().sqlite_code()) != SQLITE_CANTOPEN ||
      checkout_timeout(call) == Duration::zero() || setting_.meter(Lane::Read).read().total == 0) {
    return false;
  }
  setting_.strictness.warn(call.status.error().message(), {},
                           {.name = "reads wait for the readers that are open"});
  Step step(*this);
  if (call.stop.requested()) return false;
  call.status = {};
  check_in(seat, step.now);
  scheduler_.put_back(seat, step.now + reconnect_pause);
  ring_by(std::min(call.deadline, step.now + reconnect_pause));
  return true;
}

void Engine::write(Batch& batch, TimePoint started) {
  batch.front()->shares == Shares::Transaction ? write_batch(batch, started)
                                               : write_in_one_run(batch, started);
  Session* const writer = database().existing(writer_seat);
  Checkpointer& checkpointer = database().checkpointer();
  if (writer != nullptr) {
    writer->unpin();
    checkpointer.retry_truncation(*writer, setting_.options.busy_timeout);
  }
  // Such a closure may have displaced the hook that reports the size of the WAL.
  if (writer == nullptr || writer->lent()) checkpointer.measure_file();
  // A connection reads the statistics only when it reads the schema.
  if (std::exchange(statistics_changed_, false)) database().renew_readers();
  if (checkpointer.overdue()) restart_wal();
}

void Engine::write_in_one_run(Batch& batch, TimePoint started) {
  const TimePoint ends = started + (shares_threads_ ? shared_turn : batch_time);
  for (bool following = false;; following = true) {
    started = write_alone(*batch.front(), started, following);
    if (!batch.front()->status || started > ends || database().checkpointer().overdue()) return;
    Step step(*this, started);
    Call* const follower = take_follower(writer_seat, step.now);
    if (follower == nullptr) return;
    hand_over(step, batch);
    batch.front() = follower;
  }
}

TimePoint Engine::write_alone(Call& call, TimePoint started, bool following) {
  {
    const Running running(*this, call);
    run_write(database(), call, following);
  }
  if (call.status) setting_.commits.add(1);
  const TimePoint ended = clock_->now();
  review(call, ended - started);
  clean_up(writer_seat, call);
  return ended;
}

void Engine::write_batch(Batch& batch, TimePoint started) {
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
        !database().existing(writer_seat)->shareable()) {
      break;
    }
    const Lock lock(mutex_);
    Call* const follower = take_follower(writer_seat, now);
    if (follower == nullptr) break;
    batch.push_back(follower);
  }

  const Result<void> committed = alive ? commit(database()) : batch.back()->status;
  clean_up(writer_seat, *batch.back());
  if (alive && committed) return setting_.commits.add(1);

  if (alive && (committed.error().outcome_unknown() || batch.size() == 1)) {
    for (Call* member : batch) {
      if (member->status) member->status = committed;
    }
    return;
  }
  // Nothing was stored. The member that caused this keeps its error, and the others run again,
  // failed ones too, since their errors may have rested on rows that are now gone.
  const std::span again(batch.data(), batch.size() - (alive ? 0 : 1));
  for (Call* member : again) member->stop.unseal();
  for (Call* member : again) {
    write_alone(*member, retake(*member));
  }
}

TimePoint Engine::retake(Call& call) {
  Step step(*this);
  check_in(writer_seat, step.now);
  scheduler_.retake(writer_seat, call, step.now);
  check_out(call, step.now);
  if (evicted_) call.stop.request(Stop::Abandoned);
  return step.now;
}

void Engine::review(Call& call, Duration held) {
  if (held > setting_.options.slow_call && call.lane != Lane::Errand) {
    setting_.log.warn("slow {}: {} at {}", call.lane == Lane::Write ? "write" : "read",
                      describe(held), describe(call.request.where));
  }
  if (call.status || call.stop.seal()) return;

  // Whatever a stopped closure made of its interruption, the caller hears why it was stopped.
  const DbError& error = call.status.error();
  if (error.kind() == DbError::Corrupt || error.outcome_unknown()) return;
  call.status = std::unexpected(
      call.stop.reason() != Stop::TimedOut
          ? stop_error(call.stop.reason())
          : DbError(DbError::Timeout,
                    fmt::format("the run timeout of {} passed in the call at {} on {}",
                                describe(run_timeout(call)), describe(call.request.where),
                                setting_.log.name())));
}

void Engine::clean_up(SeatId seat, const Call& call) {
  Session* const session = database().existing(seat);
  if (session == nullptr) {
    // It could not connect.
    if (call.status.error().kind() == DbError::Corrupt) mark_corrupt(call.status.error());
    return;
  }
  session->obey(nullptr);
  if (!session->pinned()) session->rollback();
  if (session->damage()) mark_corrupt(*session->damage());
  if (session->failed_sync() && seat == writer_seat) {
    database().sync_fault().record(*session->failed_sync());
  }
  // An errand's connection is not kept, so that each reads the disk and not a cache.
  if (session->spent() || seat == errand_seat) database().discard(seat);
}

bool Engine::hand_over(Step& step, Batch& batch) {
  if (batch.front()->lane == Lane::Read) {
    held_.push_back(batch.front());
    return false;
  }
  const auto committed = [](const Call* call) {
    return call->status || call->status.error().outcome_unknown() ||
           !call->request.options.transaction;
  };
  // An error such as a duplicate key may rest on rows that are not on disk yet, so it waits too.
  const bool needs_sync = batch.front()->lane == Lane::Write && database().shares_sync() &&
                          (std::ranges::any_of(batch, committed) ||
                           (!syncs_.idle() && !batch.front()->stop.requested()));
  for (Call* call : batch) needs_sync ? syncs_.add(*call) : step.deliver(*call);
  return needs_sync;
}

void Engine::deliver_held(Step& step) {
  for (Call* call : held_) step.deliver(*call);
  held_.clear();
}

Rest Engine::sync_turn() {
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
    if (shares_threads_ && !evicted_) return Rest::Yield;
    began = syncs_.begin();
    if (!began) syncs_.rest();
  }
  return Rest::UntilWoken;
}

void Engine::deliver_synced(Step& step, const Result<void>& synced) {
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

void Engine::restart_wal() {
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
      checkpointer.restart(database().session(writer_seat, nullptr), long_read,
                           setting_.options.busy_timeout);
    });
  }
  if (checkpointer.too_large()) {
    checkpointer.postpone();
    setting_.log.warn(
        "the WAL has grown to {} MiB, because a long read or a backup keeps it from "
        "starting over",
        checkpointer.largest() >> 20);
  }
  Step step(*this);
  scheduler_.pause_reads(false);
}

}  // namespace copool::detail
