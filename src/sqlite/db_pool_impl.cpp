#include "sqlite/db_pool_impl.hpp"

#include "sqlite/storage/connect.hpp"
#include "sqlite/storage/optimize.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

std::string_view role_name(CallKind kind) {
  return kind == CallKind::Write ? "the writer" : kind == CallKind::Read ? "a reader" : "its turn";
}

}  // namespace

DbPoolImpl::DbPoolImpl(asio::any_io_executor executor, DbPoolOptions options)
    : executor_(std::move(executor)),
      clock_(CompletionQueue::of(executor_).clock()),
      context_(std::move(options)),
      shares_threads_(static_cast<bool>(context_.options.blocking_executor)),
      current_(context_),
      scheduler_(make_scheduler()) {}

Scheduler DbPoolImpl::make_scheduler() const {
  // `open` reports a count that is out of range.
  return {std::clamp<std::size_t>(context_.options.readers, 1, most_readers),
          context_.options.max_waiters, /*standby_allowed=*/!shares_threads_, cores_};
}

std::shared_ptr<DbPoolImpl> DbPoolImpl::create(asio::any_io_executor executor,
                                               DbPoolOptions options, std::source_location where) {
  auto impl = std::make_shared<DbPoolImpl>(std::move(executor), std::move(options));
  impl->start();
  DbPoolImpl* const pointer = impl.get();
  auto registration =
      pool_registry::add([pointer, where](Inventory& all) { pointer->describe_to(all, where); });
  return {pointer,
          [owner = std::move(impl), registered = std::move(registration)](DbPoolImpl*) mutable {
            registered.reset();
            std::exchange(owner, nullptr)->release();
          }};
}

void DbPoolImpl::start() {
  const std::shared_ptr<DbPoolImpl> self = shared_from_this();
  const std::weak_ptr<DbPoolImpl> weak = self;
  CompletionQueue& loop = CompletionQueue::of(executor_);
  const asio::any_io_executor blocking = std::exchange(context_.options.blocking_executor, nullptr);
  const auto add_strand = [&](auto turn) {
    strands_.emplace_back(
        blocking, loop.threads(),
        [weak, turn] {
          const std::shared_ptr<DbPoolImpl> impl = weak.lock();
          return impl ? std::invoke(turn, *impl) : NextAction::Retire;
        },
        context_.options.spin);
  };

  const Lock lock(mutex_);
  for (WorkerId worker = 0; worker < scheduler_.workers().size(); ++worker) {
    add_strand([worker](DbPoolImpl& impl) { return impl.seat_turn(worker); });
  }
  add_strand(&DbPoolImpl::sync_turn);
  add_strand(&DbPoolImpl::change_turn);
  alarm_ = clock_->make_alarm(executor_, [weak] {
    if (const std::shared_ptr<DbPoolImpl> impl = weak.lock()) impl->on_alarm();
  });

  tenancies_[0] = loop.tenants().admit(std::shared_ptr<Tenant>(self, &at_home_));
  if (blocking) {
    tenancies_[1] = CompletionQueue::of(blocking).tenants().admit(
        std::shared_ptr<Tenant>(self, &at_blocking_executor_));
  }
  blocking_executor_ = blocking;
}

DbPoolImpl::Step::Step(DbPoolImpl& impl, TimePoint time) : now(time), impl_(impl) {
  impl.mutex_.lock();
  if (impl.intake_open_) impl.collect_intake(*this, /*keep_open=*/true);
}

DbPoolImpl::Step::~Step() COPOOL_ANNOTATE(no_thread_safety_analysis) {
  impl_.settle(*this);
  impl_.mutex_.unlock();
  for (const std::size_t strand : to_wake_) {
    if (!impl_.strands_[strand].wake()) impl_.wake_failed(strand);
  }
  Operation::deliver({finished_.data(), finished_.size()});
}

void DbPoolImpl::dispatch(Step& step) {
  if (refusing()) {
    // Those behind a pending change may yet find a database.
    const Ticket barrier = changes_.empty() ? Scheduler::no_barrier : changes_.front().ticket;
    while (Job* job = scheduler_.pop_before(barrier)) {
      step.fail(*call_of(job), attached_ ? *damage_ : closed_error());
    }
  }
  while (const std::optional<WorkerId> worker = scheduler_.next_to_wake(step.now))
    step.wake(*worker);
}

void DbPoolImpl::settle(Step& step) {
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
  for (const CallKind kind : {CallKind::Read, CallKind::Write}) {
    context_.recorder(kind).set_waiters(scheduler_.waiting(kind));
  }
}

void DbPoolImpl::wake_failed(std::size_t strand) noexcept {
  context_.log.error("cannot start a thread; trying again shortly");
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
  fire_by(intake_open_ || !held_.empty() ? now : retry);
}

std::optional<WorkerId> DbPoolImpl::worker_of(Origin origin) const {
  if (origin.impl != this) return std::nullopt;
  const auto workers = scheduler_.workers();
  for (WorkerId worker = 0; worker < workers.size(); ++worker) {
    if (workers[worker].job != nullptr && workers[worker].job->ticket == origin.ticket)
      return worker;
  }
  return std::nullopt;
}

Duration DbPoolImpl::checkout_timeout(const Call& call) const noexcept {
  return timeout_or(call.request.options.checkout_timeout, context_.options.checkout_timeout);
}

Duration DbPoolImpl::run_timeout(const Call& call) const noexcept {
  return timeout_or(call.request.options.timeout, context_.options.run_timeout);
}

TimePoint DbPoolImpl::run_deadline(const Call& call, TimePoint started) const noexcept {
  // An errand has one timeout for its wait and its work.
  return after(call.kind == CallKind::Maintenance ? call.arrived : started, run_timeout(call));
}

Duration DbPoolImpl::polling_limit(CallKind kind) const noexcept {
  const DbPoolOptions& options = context_.options;
  const bool waits_for_disk = kind == CallKind::Maintenance ||
                              (kind == CallKind::Write && options.durability == Durability::Full &&
                               mode_ != JournalMode::Memory);
  return waits_for_disk || !core_to_spare_.load(std::memory_order_relaxed) ? Duration::zero()
                                                                           : options.spin;
}

void DbPoolImpl::submit(Call& call) noexcept {
  call.arrived = clock_->now();
  // A nested call, or one that may hardly wait, needs its verdict now.
  const bool ordinary = call.kind == CallKind::Read && call.origin.impl != this &&
                        checkout_timeout(call) > 10 * WorkerThread::brief_sleep;
  if (ordinary && intake_.offer(call)) return;
  Step step(*this, call.arrived);
  admit(step, call);
}

void DbPoolImpl::collect_intake(Step& step, bool keep_open) {
  const ReadInbox::Jobs jobs = intake_.collect(keep_open);
  intake_open_ = keep_open;
  constexpr std::size_t ahead = 3;
  for (std::size_t i = 0; i < jobs.size() + ahead; ++i) {
    if (i < jobs.size()) prefetch_operation(call_of(jobs[i]));
    if (i >= ahead) admit(step, *call_of(jobs[i - ahead]));
  }
}

void DbPoolImpl::admit(Step& step, Call& call) {
  if (!accepting_) return step.fail(call, closed_error());
  if (corrupt_ && changes_.empty()) return step.fail(call, *damage_);
  if (call.stop.requested()) return step.fail(call, stop_error(call.stop.reason()));

  if (const DbError* refusal = call.use.refusal()) return step.fail(call, *refusal);
  const std::optional<WorkerId> outer = worker_of(call.origin);
  if (outer && !scheduler_.can_serve_nested(*outer, call.kind)) {
    return step.fail(call,
                     {DbError::Interact,
                      fmt::format("the call at {} was made inside a closure of the same pool, "
                                  "and could not run until that closure ended",
                                  describe(call.request.where))});
  }
  enqueue(step, call);
  if (outer && call.queued()) scheduler_.note_nested(*outer, call);
}

void DbPoolImpl::enqueue(Step& step, Call& call) {
  const Duration patience = checkout_timeout(call);
  const bool may_wait = patience > Duration::zero();
  // One that may not wait is admitted only to a free worker, and then needs time for it to wake.
  call.deadline = after(call.arrived, may_wait ? patience : context_.options.run_timeout);

  switch (scheduler_.admit(call, may_wait)) {
    case Scheduler::Verdict::Queued: return fire_by(call.deadline);
    case Scheduler::Verdict::GateShut:
      return step.fail(call, {DbError::Busy,
                              fmt::format("a write holds the gate of {}, which is in DELETE mode; "
                                          "with read_gate = Wait, reads queue behind it",
                                          context_.log.name())});
    case Scheduler::Verdict::WouldWait:
      if (!call.internal) context_.recorder(call.kind).timed_out();
      return step.fail(call, {DbError::Timeout,
                              fmt::format("the checkout timeout is zero, and the call would have "
                                          "to wait for {} of {}",
                                          role_name(call.kind), context_.log.name())});
    case Scheduler::Verdict::Overloaded:
      return step.fail(call, {DbError::Overloaded,
                              fmt::format("{} calls are already waiting for {} (max_waiters)",
                                          context_.options.max_waiters, context_.log.name())});
  }
}

void DbPoolImpl::cancel(Call& call, Stop why) noexcept {
  Step step(*this);
  if (call.queued()) {
    scheduler_.withdraw(call);
    step.fail(call, stop_error(why));
  } else if (const std::optional<WorkerId> worker = worker_of({this, call.ticket})) {
    stop_running(*worker, why);
  } else {
    call.stop.request(why);
  }
}

void DbPoolImpl::stop_running(WorkerId worker, Stop why) {
  // The flag stops statements and lock waits. The interrupt is for the few long steps, such as
  // count(*), that never look at it. Under the lock, it cannot reach the worker's next call.
  if (call_of(scheduler_.workers()[worker].job)->stop.request(why)) database().interrupt(worker);
}

void DbPoolImpl::fire_by(TimePoint deadline) {
  if (alarm_) alarm_->fire_by(deadline);
}

void DbPoolImpl::on_alarm() {
  ForkHandler::run_deferred();
  bool optimize_due = false;
  {
    Step step(*this);
    if (!alarm_) return;
    alarm_->set(never);
    expire_calls(step);
    expire_changes(step);
    optimize_due = next_optimize_ <= step.now;
    if (optimize_due) next_optimize_ = after(step.now, context_.options.optimize_interval);
    fire_by(next_optimize_);
  }
  if (optimize_due) start_optimize();
}

void DbPoolImpl::expire_calls(Step& step) {
  while (Job* job = scheduler_.pop_expired(step.now)) {
    Call& call = *call_of(job);
    context_.recorder(call.kind).timed_out();
    step.fail(call, {DbError::Timeout,
                     fmt::format("the checkout timeout of {} passed while the call waited for {} "
                                 "of {}",
                                 describe(call.deadline - call.arrived), role_name(call.kind),
                                 context_.log.name())});
  }
  fire_by(scheduler_.next_deadline());

  const auto workers = scheduler_.workers();
  for (WorkerId worker = 0; worker < workers.size(); ++worker) {
    if (workers[worker].retry > step.now) fire_by(workers[worker].retry);
    if (workers[worker].job == nullptr) continue;
    const TimePoint deadline = run_deadline(*call_of(workers[worker].job), workers[worker].started);
    deadline <= step.now ? stop_running(worker, Stop::TimedOut) : fire_by(deadline);
  }
}

void DbPoolImpl::retry_optimize() {
  const Lock lock(mutex_);
  if (next_optimize_ == never) return;
  next_optimize_ = std::min(next_optimize_, clock_->now() + std::chrono::minutes(1));
  fire_by(next_optimize_);
}

void DbPoolImpl::start_optimize() {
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
      self->context_.log.warn("optimize failed: {}", result.error().message());
    }
  };
  auto call = make_operation<ClosureCall<decltype(work)>>(
      shared_from_this(), Request{CallKind::Write, false, options, std::source_location::current()},
      work);
  call->internal = true;
  initiate(std::move(call), done);
}

Resource DbPoolImpl::resource(CallKind kind) {
  const bool reads = kind == CallKind::Read;
  return {&context_.recorder(kind), context_.log.name() + (reads ? " (readers)" : " (writer)"),
          reads ? context_.options.readers : 1};
}

void DbPoolImpl::describe_to(Inventory& inventory, std::source_location made_at) {
  const std::string name = context_.log.name();
  const DbPoolOptions& options = context_.options;
  const DbPoolMetrics now = metrics();
  inventory.pools.push_back({name, PoolInfo::Kind::SqliteReaders, options.readers,
                             options.checkout_timeout, now.readers, made_at});
  inventory.pools.push_back(
      {name, PoolInfo::Kind::SqliteWriter, 1, options.checkout_timeout, now.writer, made_at});
  inventory.databases.push_back(
      {name, mode_ != JournalMode::Unknown, corrupt_, now.commits, now.syncs, now.wal_bytes});
}

DbPoolMetrics DbPoolImpl::metrics() noexcept {
  return {.readers = context_.recorder(CallKind::Read).read(),
          .writer = context_.recorder(CallKind::Write).read(),
          .commits = context_.commits.get(),
          .syncs = context_.syncs.get(),
          .wal_bytes = context_.wal_bytes};
}

}  // namespace copool::detail
