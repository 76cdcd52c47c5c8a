#include "sqlite/engine.hpp"

#include "sqlite/connect.hpp"
#include "sqlite/optimize.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

std::string_view role_name(Lane lane) {
  return lane == Lane::Write ? "the writer" : lane == Lane::Read ? "a reader" : "its turn";
}

}  // namespace

Engine::Engine(asio::any_io_executor executor, DbPoolOptions options)
    : executor_(std::move(executor)),
      clock_(Loop::of(executor_).clock()),
      setting_(std::move(options)),
      shares_threads_(static_cast<bool>(setting_.options.blocking_executor)),
      storage_(setting_),
      scheduler_(make_scheduler()) {}

Scheduler Engine::make_scheduler() const {
  // `open` reports a count that is out of range.
  return {std::clamp<std::size_t>(setting_.options.readers, 1, most_readers),
          setting_.options.max_waiters, /*can_watch=*/!shares_threads_, cores_};
}

std::shared_ptr<Engine> Engine::create(asio::any_io_executor executor, DbPoolOptions options,
                                       std::source_location where) {
  auto engine = std::make_shared<Engine>(std::move(executor), std::move(options));
  engine->start();
  Engine* const pointer = engine.get();
  auto listing =
      census::enrol([pointer, where](Inventory& all) { pointer->describe_to(all, where); });
  return {pointer, [owner = std::move(engine), listed = std::move(listing)](Engine*) mutable {
            listed.reset();
            std::exchange(owner, nullptr)->release();
          }};
}

void Engine::start() {
  const std::shared_ptr<Engine> self = shared_from_this();
  const std::weak_ptr<Engine> weak = self;
  Loop& loop = Loop::of(executor_);
  const asio::any_io_executor blocking = std::exchange(setting_.options.blocking_executor, nullptr);
  const auto add_strand = [&](auto turn) {
    strands_.emplace_back(
        blocking, loop.threads(),
        [weak, turn] {
          const std::shared_ptr<Engine> engine = weak.lock();
          return engine ? std::invoke(turn, *engine) : Rest::Retire;
        },
        setting_.options.spin);
  };

  const Lock lock(mutex_);
  for (SeatId seat = 0; seat < scheduler_.seats().size(); ++seat) {
    add_strand([seat](Engine& engine) { return engine.seat_turn(seat); });
  }
  add_strand(&Engine::sync_turn);
  add_strand(&Engine::change_turn);
  alarm_ = clock_->make_alarm(executor_, [weak] {
    if (const std::shared_ptr<Engine> engine = weak.lock()) engine->on_alarm();
  });

  tenancies_[0] = loop.tenants().admit(std::shared_ptr<Tenant>(self, &at_home_));
  if (blocking) {
    tenancies_[1] =
        Loop::of(blocking).tenants().admit(std::shared_ptr<Tenant>(self, &at_blocking_executor_));
  }
  blocking_executor_ = blocking;
}

Engine::Step::Step(Engine& engine, TimePoint time) : now(time), engine_(engine) {
  engine.mutex_.lock();
  if (engine.intake_open_) engine.collect_intake(*this, /*keep_open=*/true);
}

Engine::Step::~Step() COPOOL_ANNOTATE(no_thread_safety_analysis) {
  engine_.settle(*this);
  engine_.mutex_.unlock();
  for (const std::size_t strand : to_wake_) {
    if (!engine_.strands_[strand].wake()) engine_.wake_failed(strand);
  }
  Operation::deliver({finished_.data(), finished_.size()});
}

void Engine::dispatch(Step& step) {
  if (refusing()) {
    // Those behind a pending change may yet find a database.
    const Ticket barrier = changes_.empty() ? Scheduler::no_barrier : changes_.front().ticket;
    while (Job* job = scheduler_.pop_before(barrier)) {
      step.fail(*call_of(job), attached_ ? *damage_ : closed_error());
    }
  }
  while (const std::optional<SeatId> seat = scheduler_.next_to_wake(step.now)) step.wake(*seat);
}

void Engine::settle(Step& step) {
  dispatch(step);
  if (intake_open_ != scheduler_.may_defer_reads(step.now)) {
    collect_intake(step, !intake_open_);
    dispatch(step);
  }
  if (!held_.empty() && !scheduler_.may_hold_results(held_.size())) deliver_held(step);
  if (syncs_.wake_strand()) step.wake(sync_strand());
  if (!changes_.empty() && !change_strand_awake_ && change_can_go_on()) {
    change_strand_awake_ = true;
    step.wake(change_strand());
  }
  const std::size_t at_work = scheduler_.awake() + (syncs_.idle() ? 0 : 1);
  const bool spare = std::max<std::size_t>(at_work, 1) < cores_;
  if (core_to_spare_.load(std::memory_order_relaxed) != spare) core_to_spare_ = spare;
  for (const Lane lane : {Lane::Read, Lane::Write}) {
    setting_.meter(lane).set_waiters(scheduler_.waiting(lane));
  }
}

void Engine::wake_failed(std::size_t strand) noexcept {
  setting_.log.error("cannot start a thread; trying again shortly");
  const Lock lock(mutex_);
  const TimePoint now = clock_->now();
  const TimePoint retry = now + std::chrono::milliseconds(100);
  if (strand == sync_strand()) {
    syncs_.rest();
  } else if (strand == change_strand()) {
    change_strand_awake_ = false;
  } else {
    scheduler_.pass_over(strand, retry);
  }
  // What was left for a watcher needs a step at once.
  ring_by(intake_open_ || !held_.empty() ? now : retry);
}

std::optional<SeatId> Engine::seat_of(Origin origin) const {
  if (origin.engine != this) return std::nullopt;
  const auto seats = scheduler_.seats();
  for (SeatId seat = 0; seat < seats.size(); ++seat) {
    if (seats[seat].job != nullptr && seats[seat].job->ticket == origin.ticket) return seat;
  }
  return std::nullopt;
}

Duration Engine::checkout_timeout(const Call& call) const noexcept {
  return timeout_or(call.request.options.checkout_timeout, setting_.options.checkout_timeout);
}

Duration Engine::run_timeout(const Call& call) const noexcept {
  return timeout_or(call.request.options.timeout, setting_.options.run_timeout);
}

TimePoint Engine::run_deadline(const Call& call, TimePoint started) const noexcept {
  // An errand has one timeout for its wait and its work.
  return after(call.lane == Lane::Errand ? call.arrived : started, run_timeout(call));
}

Duration Engine::worth_polling(Lane lane) const noexcept {
  const DbPoolOptions& options = setting_.options;
  const bool waits_for_disk =
      lane == Lane::Errand || (lane == Lane::Write && options.durability == Durability::Full &&
                               mode_ != JournalMode::Memory);
  return waits_for_disk || !core_to_spare_.load(std::memory_order_relaxed) ? Duration::zero()
                                                                           : options.spin;
}

void Engine::submit(Call& call) noexcept {
  call.arrived = clock_->now();
  // A nested call, or one that may hardly wait, needs its verdict now.
  const bool ordinary = call.lane == Lane::Read && call.origin.engine != this &&
                        checkout_timeout(call) > 10 * Strand::brief_rest;
  if (ordinary && intake_.offer(call)) return;
  Step step(*this, call.arrived);
  admit(step, call);
}

void Engine::collect_intake(Step& step, bool keep_open) {
  const Intake::Jobs jobs = intake_.collect(keep_open);
  intake_open_ = keep_open;
  constexpr std::size_t ahead = 3;
  for (std::size_t i = 0; i < jobs.size() + ahead; ++i) {
    if (i < jobs.size()) prefetch_operation(call_of(jobs[i]));
    if (i >= ahead) admit(step, *call_of(jobs[i - ahead]));
  }
}

void Engine::admit(Step& step, Call& call) {
  if (!accepting_) return step.fail(call, closed_error());
  if (corrupt_ && changes_.empty()) return step.fail(call, *damage_);
  if (call.stop.requested()) return step.fail(call, stop_error(call.stop.reason()));

  if (const DbError* hopeless = call.use.refusal()) return step.fail(call, *hopeless);
  const std::optional<SeatId> outer = seat_of(call.origin);
  if (outer && !scheduler_.can_serve_nested(*outer, call.lane)) {
    return step.fail(call,
                     {DbError::Interact,
                      fmt::format("the call at {} was made inside a closure of the same pool, "
                                  "and could not run until that closure ended",
                                  describe(call.request.where))});
  }
  enqueue(step, call);
  if (outer && call.queued()) scheduler_.note_nested(*outer, call);
}

void Engine::enqueue(Step& step, Call& call) {
  const Duration patience = checkout_timeout(call);
  const bool may_wait = patience > Duration::zero();
  // One that may not wait is admitted only to a free seat, and then needs time for it to wake.
  call.deadline = after(call.arrived, may_wait ? patience : setting_.options.run_timeout);

  switch (scheduler_.admit(call, may_wait)) {
    case Scheduler::Verdict::Queued: return ring_by(call.deadline);
    case Scheduler::Verdict::GateShut:
      return step.fail(call, {DbError::Busy,
                              fmt::format("a write holds the gate of {}, which is in DELETE mode; "
                                          "with read_gate = Wait, reads queue behind it",
                                          setting_.log.name())});
    case Scheduler::Verdict::WouldWait:
      if (!call.upkeep) setting_.meter(call.lane).timed_out();
      return step.fail(call, {DbError::Timeout,
                              fmt::format("the checkout timeout is zero, and the call would have "
                                          "to wait for {} of {}",
                                          role_name(call.lane), setting_.log.name())});
    case Scheduler::Verdict::Overloaded:
      return step.fail(call, {DbError::Overloaded,
                              fmt::format("{} calls are already waiting for {} (max_waiters)",
                                          setting_.options.max_waiters, setting_.log.name())});
  }
}

void Engine::cancel(Call& call, Stop why) noexcept {
  Step step(*this);
  if (call.queued()) {
    scheduler_.withdraw(call);
    step.fail(call, stop_error(why));
  } else if (const std::optional<SeatId> seat = seat_of({this, call.ticket})) {
    stop_running(*seat, why);
  } else {
    call.stop.request(why);
  }
}

void Engine::stop_running(SeatId seat, Stop why) {
  // The flag stops statements and lock waits. The interrupt is for the few long steps, such as
  // count(*), that never look at it. Under the lock, it cannot reach the seat's next call.
  if (call_of(scheduler_.seats()[seat].job)->stop.request(why)) database().interrupt(seat);
}

void Engine::ring_by(TimePoint deadline) {
  if (alarm_) alarm_->ring_by(deadline);
}

void Engine::on_alarm() {
  ForkHandler::run_deferred();
  bool optimize_due = false;
  {
    Step step(*this);
    if (!alarm_) return;
    alarm_->set(never);
    expire_calls(step);
    expire_changes(step);
    optimize_due = next_optimize_ <= step.now;
    if (optimize_due) next_optimize_ = after(step.now, setting_.options.optimize_interval);
    ring_by(next_optimize_);
  }
  if (optimize_due) start_optimize();
}

void Engine::expire_calls(Step& step) {
  while (Job* job = scheduler_.pop_expired(step.now)) {
    Call& call = *call_of(job);
    setting_.meter(call.lane).timed_out();
    step.fail(call, {DbError::Timeout,
                     fmt::format("the checkout timeout of {} passed while the call waited for {} "
                                 "of {}",
                                 describe(call.deadline - call.arrived), role_name(call.lane),
                                 setting_.log.name())});
  }
  ring_by(scheduler_.next_deadline());

  const auto seats = scheduler_.seats();
  for (SeatId seat = 0; seat < seats.size(); ++seat) {
    if (seats[seat].retry > step.now) ring_by(seats[seat].retry);
    if (seats[seat].job == nullptr) continue;
    const TimePoint deadline = run_deadline(*call_of(seats[seat].job), seats[seat].started);
    deadline <= step.now ? stop_running(seat, Stop::TimedOut) : ring_by(deadline);
  }
}

void Engine::retry_optimize() {
  const Lock lock(mutex_);
  if (next_optimize_ == never) return;
  next_optimize_ = std::min(next_optimize_, clock_->now() + std::chrono::minutes(1));
  ring_by(next_optimize_);
}

void Engine::start_optimize() {
  // Behind a gate it must not queue, or every later read would wait for the slowest earlier one.
  const bool gated = mode_ != JournalMode::Wal;
  const CallOptions options{.checkout_timeout = gated ? Duration::zero() : no_timeout};
  const auto work = [this](Connection& writer) {
    if (optimize(writer)) statistics_changed_ = true;
  };
  const auto done = [self = shared_from_this(), gated](const Result<void>& result) {
    const DbError::Kind kind = result ? DbError::Closed : result.error().kind();
    if (gated && kind == DbError::Timeout) {
      self->retry_optimize();
    } else if (kind != DbError::Closed && kind != DbError::Corrupt) {
      self->setting_.log.warn("optimize failed: {}", result.error().message());
    }
  };
  auto call = make_operation<ClosureCall<decltype(work)>>(
      shared_from_this(), Request{Lane::Write, false, options, std::source_location::current()},
      work);
  call->upkeep = true;
  initiate(std::move(call), done);
}

Supply Engine::supply(Lane lane) {
  const bool reads = lane == Lane::Read;
  return {&setting_.meter(lane), setting_.log.name() + (reads ? " (readers)" : " (writer)"),
          reads ? setting_.options.readers : 1};
}

void Engine::describe_to(Inventory& inventory, std::source_location made_at) {
  const std::string name = setting_.log.name();
  const DbPoolOptions& options = setting_.options;
  const DbPoolMetrics now = metrics();
  inventory.pools.push_back({name, PoolInfo::Kind::SqliteReaders, options.readers,
                             options.checkout_timeout, now.readers, made_at});
  inventory.pools.push_back(
      {name, PoolInfo::Kind::SqliteWriter, 1, options.checkout_timeout, now.writer, made_at});
  inventory.databases.push_back(
      {name, mode_ != JournalMode::Unknown, corrupt_, now.commits, now.syncs, now.wal_bytes});
}

DbPoolMetrics Engine::metrics() noexcept {
  return {.readers = setting_.meter(Lane::Read).read(),
          .writer = setting_.meter(Lane::Write).read(),
          .commits = setting_.commits.get(),
          .syncs = setting_.syncs.get(),
          .wal_bytes = setting_.wal_bytes};
}

}  // namespace copool::detail
