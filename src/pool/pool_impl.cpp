#include "pool/pool_impl.hpp"

#include <thread>

namespace copool::detail {
namespace {

PoolContent content_of(const Driver& driver) {
  if (driver.kind == PoolInfo::Kind::Semaphore) return PoolContent::Permits;
  return driver.reset != nullptr ? PoolContent::ResetConnections : PoolContent::Connections;
}

template <class... Fs>
struct Overloads : Fs... {
  using Fs::operator()...;
};
template <class... Fs>
Overloads(Fs...) -> Overloads<Fs...>;

}  // namespace

template <class F>
void PoolImpl::update(F f, TimePoint now, PoolEffects effects) noexcept {
  std::shared_ptr<PoolImpl> alive;
  {
    const Lock lock(mutex_);
    f(state_, Change{now, effects});
    if (effects.deadline_changed) set_alarm();
    if (effects.actions.empty()) return;
    // An effect may complete a call that holds the last reference.
    alive = shared_from_this();
    ++applying_;
  }
  for (PoolEffects::Action& action : effects.actions) apply(std::move(action));
  --applying_;
}

template <class... Args>
void PoolImpl::call_hook(std::string_view name, const Callback<Args&...>& hook,
                         Args&... args) const noexcept {
  if (!hook) return;
  try {
    if (const Result<void> returned = hook.run(args...); !returned) {
      log_.error("{} failed: {}", name, returned.error().message());
    }
  } catch (...) {
    log_.error("{}", current_error(name).message());
  }
}

PoolImpl::PoolImpl(asio::any_io_executor executor, Driver driver, PoolOptions options,
                   std::source_location where)
    : binding_(std::move(executor)),
      driver_(std::move(driver)),
      options_(std::move(options)),
      made_at_(where),
      log_(options_.logger, options_.name),
      state_(options_, content_of(driver_), recorder_) {}

std::shared_ptr<PoolImpl> PoolImpl::create(asio::any_io_executor executor, Driver driver,
                                           PoolOptions options, std::source_location where) {
  auto owner =
      std::make_shared<PoolImpl>(std::move(executor), std::move(driver), std::move(options), where);
  PoolImpl& pool = *owner;
  const Lock lock(pool.mutex_);
  pool.alarm_ = pool.binding_.make_alarm(owner, [&pool] { pool.on_alarm(); });
  pool.binding_.on_shutdown(owner, [&pool] { pool.on_shutdown(); });
  return owner;
}

PooledConnection* PoolImpl::try_acquire(std::source_location where, bool may_take) noexcept {
  call_hook("the before_acquire hook", driver_.hooks.before_acquire);
  // Some checkouts go through the event loop anyway, or a caller in a loop could starve it.
  constexpr unsigned yield_every = 64;
  thread_local unsigned checkouts = 0;
  if (!may_take || ++checkouts % yield_every == 0) return nullptr;

  PooledConnection* leased = nullptr;
  update([&](PoolState& state, Change change) { leased = state.try_lease(change, where); });
  if (leased != nullptr) call_hook("the on_checkout hook", driver_.hooks.on_checkout, *leased);
  return leased;
}

void PoolImpl::acquire(CheckoutRequest& request) noexcept {
  PooledConnection* leased = nullptr;
  update([&](PoolState& state, Change change) { leased = state.acquire(change, request); });
  if (leased != nullptr) grant(request, *leased);
}

void PoolImpl::grant(CheckoutRequest& request, PooledConnection& connection) noexcept {
  call_hook("the on_checkout hook", driver_.hooks.on_checkout, connection);
  request.grant(connection);
}

void PoolImpl::withdraw(CheckoutRequest& request) noexcept {
  update([&](PoolState& state, Change change) { state.withdraw(change, request); });
}

CheckoutRequest* PoolImpl::take_waiter() noexcept {
  CheckoutRequest* waiter = nullptr;
  update([&](PoolState& state, Change change) { waiter = state.take_waiter(change); });
  return waiter;
}

void PoolImpl::check_in(PooledConnection& connection, bool reusable) noexcept {
  call_hook("the on_checkin hook", driver_.hooks.on_checkin, connection);
  const TimePoint now = binding_.now();
  PoolEffects effects;
  const bool keep =
      reusable && now < connection.retires && !PoolState::is_dirty(connection, effects);
  bool complete = false;
  update(
      [&](PoolState& state, Change change) { complete = state.check_in(change, connection, keep); },
      now, std::move(effects));
  if (complete) call_hook("the after_release hook", driver_.hooks.after_release);
}

void PoolImpl::count_timeout() noexcept {
  const Lock lock(mutex_);
  recorder_.timed_out();
}

bool PoolImpl::has_room() noexcept {
  const Lock lock(mutex_);
  return state_.has_room();
}

void PoolImpl::start() noexcept { update(std::mem_fn(&PoolState::start)); }
void PoolImpl::close() noexcept { update(std::mem_fn(&PoolState::close)); }

void PoolImpl::warm_up(PoolWaiter& waiter, std::size_t target) noexcept {
  update([&](PoolState& state, Change change) { state.warm_up(change, waiter, target); });
}

void PoolImpl::drain(PoolWaiter& waiter, Duration timeout) noexcept {
  close();  // first, so that the idle connections are gone before even a zero timeout can pass
  update([&](PoolState& state, Change change) {
    state.await_drain(change, waiter, timeout);
    if (!binding_.executor()) state.shut_down(change);
  });
}

void PoolImpl::withdraw(PoolWaiter& waiter) noexcept {
  update([&](PoolState& state, Change change) { state.withdraw(change, waiter); });
}

void PoolImpl::apply(PoolEffects::Action action) noexcept {
  using Effects = PoolEffects;
  std::visit(Overloads{
                 [&](Effects::Grant& it) { grant(*it.request, *it.connection); },
                 [&](Effects::Refuse& it) { it.request->refuse(std::move(it.error)); },
                 [&](Effects::Complete& it) { it.waiter->complete(std::move(it.outcome)); },
                 [&](Effects::Destroy& it) {
                   it.connection.reset();
                   recorder_.destroyed();
                   call_hook("the on_destroy hook", driver_.hooks.on_destroy);
                   update(std::mem_fn(&PoolState::destroyed));
                 },
                 [&](Effects::StartTask& it) {
                   connector_.start(std::move(it.task),
                                    std::bind_front(&PoolImpl::task_ended, shared_from_this()));
                 },
                 [&](Effects::StopTask& it) { connector_.stop(std::move(it.task), it.why); },
                 [&](Effects::Refill&) { update(std::mem_fn(&PoolState::refill)); },
                 [&](Effects::Warn& it) { log_.warn("{}", it.text); },
                 [&](Effects::LogError& it) { log_.error("{}", it.text); },
             },
             action);
}

void PoolImpl::task_ended(ConnectionTask& task, const TaskOutcome& outcome) {
  if (task.stop == Stop::ContextDestroyed) {
    update([&](PoolState& state, Change change) {
      state.forget_task(task);
      state.shut_down(change);
    });
  }
  if (task.kind == ConnectionTask::Kind::Reset) return reset_ended(task, outcome.result);
  if (outcome.result) {
    recorder_.created();
    call_hook("the on_create hook", driver_.hooks.on_create, *task.connection);
  }
  update([&](PoolState& state, Change change) { state.connect_ended(change, task, outcome); });
}

void PoolImpl::reset_ended(ConnectionTask& task, const Result<void>& result) {
  if (task.stop == Stop::TimedOut) {
    log_.warn("a connection's reset took more than {}",
              describe(PoolState::task_timeout(options_)));
  } else if (!result && result.error().exception() && task.stop == Stop::None) {
    log_.warn("{}", result.error().message());
  }
  const TimePoint now = binding_.now();
  PoolEffects effects;
  const bool reusable = result && task.stop == Stop::None && now < task.connection->retires &&
                        !PoolState::is_dirty(*task.connection, effects);
  update([&](PoolState& state, Change change) { state.reset_ended(change, task, reusable); }, now,
         std::move(effects));
  call_hook("the after_release hook", driver_.hooks.after_release);
}

void PoolImpl::set_alarm() {
  if (!alarm_) return;
  const TimePoint next = state_.next_deadline();
  // Left on with nothing to wait for, it would keep the executor's run() from returning.
  const bool was_on = std::exchange(alarm_on_, next != never);
  if (alarm_on_) {
    alarm_->fire_by(next);
  } else if (was_on) {
    alarm_->set(never);
  }
}

void PoolImpl::on_alarm() {
  update([&](PoolState& state, Change change) COPOOL_ANNOTATE(no_thread_safety_analysis) {
    if (alarm_) alarm_->set(never);  // the update then sets it for the next deadline
    state.expire(change);
  });
}

void PoolImpl::on_shutdown() noexcept {
  update([&](PoolState& state, Change change) COPOOL_ANNOTATE(no_thread_safety_analysis) {
    alarm_.reset();
    binding_.drop_executor();
    state.shut_down(change);
  });
  while (applying_ > 0) std::this_thread::yield();
  connector_.drop_strand();
}

PoolMetrics PoolImpl::metrics() const noexcept {
  PoolMetrics metrics = recorder_.read();
  if (driver_.kind == PoolInfo::Kind::Semaphore) {
    // A permit is made when it is first needed, but to a user they all exist.
    metrics.total_created = metrics.total = options_.max_size;
    metrics.total_destroyed = 0;
    metrics.idle = metrics.total - metrics.in_use;
  }
  return metrics;
}

PoolInfo PoolImpl::info() const {
  return {options_.name, driver_.kind, options_.max_size, options_.checkout_timeout,
          metrics(),     made_at_};
}

Resource PoolImpl::resource() const {
  return {this, options_.name, options_.max_size, driver_.kind == PoolInfo::Kind::Semaphore};
}

}  // namespace copool::detail
