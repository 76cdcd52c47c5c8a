#include "pool/pool_impl.hpp"

namespace copool::detail {
namespace {

/// What is wrong with the options, if anything is.
std::optional<std::string> fault_in(const PoolOptions& options, std::string_view size_name) {
  if (options.max_size == 0) return fmt::format("{} must be at least 1", size_name);
  if (options.min_idle > options.max_size) return "min_idle must not exceed max_size";
  if (options.checkout_timeout < Duration::zero()) return "checkout_timeout must not be negative";
  for (const auto& [name, value] : {std::pair{"max_lifetime", options.max_lifetime},
                                    {"idle_timeout", options.idle_timeout},
                                    {"maintenance_interval", options.maintenance_interval},
                                    {"leak_threshold", options.leak_threshold}}) {
    if (value <= Duration::zero()) return fmt::format("{} must be positive", name);
  }
  return std::nullopt;
}

}  // namespace

void PoolImpl::Later::add(std::move_only_function<void()> work) {
  if (!alive_) {
    alive_ = pool_.shared_from_this();
    ++pool_.laters_;
  }
  work_.push_back(std::move(work));
}

void PoolImpl::Later::run() noexcept {
  for (auto& work : work_) std::exchange(work, nullptr)();
  --pool_.laters_;
}

PoolImpl::PoolImpl(Driver driver, PoolOptions options, std::source_location where)
    : driver_(std::move(driver)),
      options_(std::move(options)),
      made_at_(where),
      log_(options_.logger, options_.name) {
  if (const auto fault = fault_in(options_, driver_.connect ? "max_size" : "size")) {
    refusal_ = error(DbError::Other, "the option " + *fault);
  }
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

PooledConnection* PoolImpl::try_acquire(std::source_location where, bool may_take) noexcept {
  call("the before_acquire hook", driver_.hooks.before_acquire);
  // Some checkouts go through the event loop anyway, or a caller in a loop could starve it.
  constexpr unsigned yield_every = 64;
  thread_local unsigned checkouts = 0;
  if (!may_take || ++checkouts % yield_every == 0) return nullptr;

  const TimePoint now = clock_->now();
  PooledConnection* slot = nullptr;
  {
    Later later(*this);
    const Lock lock(mutex_);
    if (!refusal_) slot = take_idle(now, later);
    if (slot == nullptr) return nullptr;
    lend(*slot, where, now, now);
  }
  call("the on_checkout hook", driver_.hooks.on_checkout, *slot);
  return slot;
}

void PoolImpl::acquire(CheckoutRequest& request) noexcept {
  const TimePoint now = clock_->now();
  request.arrived = now;

  Later later(*this);
  PooledConnection* slot = nullptr;
  {
    const Lock lock(mutex_);
    if (refusal_) return refuse(request, *refusal_, later);
    slot = take_idle(now, later);
    if (slot == nullptr) return enqueue(request, later);
    lend(*slot, request.where, request.arrived, now);
  }
  hand_over(*slot, request);
}

PooledConnection* PoolImpl::take_idle(TimePoint now, Later& later) {
  while (!idle_.empty()) {
    std::unique_ptr<PooledConnection> slot = std::move(idle_.back());
    idle_.pop_back();
    if (!is_expired(*slot, now) && !(options_.test_on_checkout && is_dirty(*slot))) {
      return slot.release();
    }
    destroy(std::move(slot), later);
  }
  if (driver_.connect || size_ == options_.max_size) return nullptr;
  ++size_;
  recorder_.created();
  return new PooledConnection;
}

void PoolImpl::enqueue(CheckoutRequest& request, Later& later) {
  const Duration timeout = timeout_or(request.checkout_timeout, options_.checkout_timeout);
  const std::size_t room = capacity() - std::min(capacity(), size_ - destroying_);
  if (request.stop != nullptr && request.stop->requested()) {
    refuse(request, error(DbError::Cancelled, "the checkout was cancelled"), later);
  } else if (timeout == Duration::zero()) {
    // Without this, a pool whose callers never wait would never get a connection.
    if (size_ < capacity() && connecting_ == 0) connect(nullptr, later);
    expire(request, /*connecting=*/room > 0, later);
  } else if (waiting_.size() >= room && waiting_.size() - room >= options_.max_waiters) {
    refuse(request,
           error(DbError::Overloaded,
                 fmt::format("the queue is full (max_waiters is {})", options_.max_waiters)),
           later);
  } else {
    request.deadline = after(request.arrived, timeout);
    request.waits_in = this;
    waiting_.push(request);
  }
  rebalance(later);
}

void PoolImpl::dequeue(CheckoutRequest& request) {
  ConnectionTask* const task = std::exchange(request.connect, nullptr);
  request.waits_in = nullptr;
  const bool is_requester = task != nullptr || std::erase(stalled_, &request) > 0;
  if (request.queued()) (is_requester ? requesters_ : waiting_).remove(request);
  if (task == nullptr) return;

  // The connect goes on for whoever comes next, but only for as long as the pool allows.
  task->requester = nullptr;
  if (task->queued()) {
    tasks_.remove(*task);
    task->deadline = after(task->arrived, task_timeout());
    tasks_.push(*task);
  }
}

void PoolImpl::withdraw(CheckoutRequest& request) noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  if (request.waits_in != this) return;
  refuse(request, error(DbError::Cancelled, "the checkout was cancelled"), later);
  rebalance(later);
}

void PoolImpl::count_timeout() noexcept {
  const Lock lock(mutex_);
  recorder_.timed_out();
}

bool PoolImpl::has_room() noexcept {
  const Lock lock(mutex_);
  return !idle_.empty() || size_ < capacity();
}

CheckoutRequest* PoolImpl::take_waiter() noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  auto* const request =
      stalled_.empty() ? static_cast<CheckoutRequest*>(waiting_.front()) : stalled_.front();
  if (request == nullptr) return nullptr;
  dequeue(*request);
  rebalance(later);
  return request;
}

void PoolImpl::refuse(CheckoutRequest& request, DbError error, Later& later) {
  dequeue(request);
  later.add([&request, why = std::move(error)]() mutable { request.refuse(std::move(why)); });
}

void PoolImpl::expire(CheckoutRequest& request, bool connecting, Later& later) {
  const Duration timeout = timeout_or(request.checkout_timeout, options_.checkout_timeout);
  std::string text = "the checkout timed out after " + describe(timeout);
  if (connecting) {
    text += " while connecting";
  } else {
    text += fmt::format(" with {} of {} {}(s) in use", leased_.size(), options_.max_size, noun());
  }
  const bool limited = !connecting && server_limit_ && server_limit_->size < options_.max_size;
  if (limited) text += ", and the server allows no more: " + server_limit_->cause.message();
  recorder_.timed_out();
  refuse(
      request,
      error(DbError::Timeout, text).with_sqlstate(limited ? server_limit_->cause.sqlstate() : ""),
      later);
}

void PoolImpl::lend(PooledConnection& slot, std::source_location where, TimePoint asked,
                    TimePoint now) {
  slot.since = now;
  slot.leased_at = where;
  slot.deadline = after(now, options_.leak_threshold);
  leased_.push(slot);
  recorder_.checked_out(now - asked);
  if (slot.deadline != never) set_alarm();
}

void PoolImpl::hand_over(PooledConnection& slot, CheckoutRequest& request) noexcept {
  call("the on_checkout hook", driver_.hooks.on_checkout, slot);
  request.grant(slot);
}

void PoolImpl::check_in(PooledConnection& slot, bool reusable) noexcept {
  call("the on_checkin hook", driver_.hooks.on_checkin, slot);
  const TimePoint now = clock_->now();
  reusable = reusable && now < slot.retires && !is_dirty(slot);
  {
    Later later(*this);
    const Lock lock(mutex_);
    leased_.remove(slot);
    recorder_.checked_in(now - slot.since);
    std::unique_ptr<PooledConnection> owned(&slot);
    if (!reusable || refusal_) {
      destroy(std::move(owned), later);
    } else if (driver_.reset != nullptr) {
      return reset(std::move(owned), now, later);
    } else if (requesters_.empty() && waiting_.empty() && options_.leak_threshold == no_timeout) {
      slot.since = now;  // the common case, which changes nothing that `rebalance` looks at
      idle_.push_back(std::move(owned));
    } else {
      place(std::move(owned), nullptr, now, later);
      rebalance(later);
    }
  }
  call("the after_release hook", driver_.hooks.after_release);
}

void PoolImpl::place(std::unique_ptr<PooledConnection> slot, CheckoutRequest* request,
                     TimePoint now, Later& later) {
  if (refusal_) return destroy(std::move(slot), later);

  while (request == nullptr) {
    request =
        static_cast<CheckoutRequest*>(requesters_.empty() ? waiting_.front() : requesters_.front());
    if (request == nullptr) {
      slot->since = now;
      idle_.push_back(std::move(slot));
      return;
    }
    if (request->deadline <= now) {
      expire(*request, request->connect != nullptr, later);
      request = nullptr;
    }
  }
  dequeue(*request);
  lend(*slot, request->where, request->arrived, now);
  later.add([this, lent = slot.release(), request] { hand_over(*lent, *request); });
}

void PoolImpl::destroy(std::unique_ptr<PooledConnection> slot, Later& later) {
  ++destroying_;
  // Its place is free only once it is gone, or there could be more than max_size for a moment.
  later.add([this, doomed = std::move(slot)]() mutable {
    doomed.reset();
    recorder_.destroyed();
    call("the on_destroy hook", driver_.hooks.on_destroy);

    Later next(*this);
    const Lock lock(mutex_);
    --destroying_;
    --size_;
    rebalance(next);
  });
}

void PoolImpl::rebalance(Later& later) {
  if (server_limit_ && server_limit_->retry <= clock_->now()) raise_limit();
  while (size_ < capacity() && !stalled_.empty()) {
    connect(stalled_.front(), later);
    stalled_.erase(stalled_.begin());
  }
  while (size_ < capacity() && !waiting_.empty()) {
    auto& request = static_cast<CheckoutRequest&>(*waiting_.pop());
    requesters_.push(request);
    connect(&request, later);
  }
  if (refusal_ && size_ == 0) settle_watches([](PoolWaiter&) { return 0U; }, later);
  recorder_.set_waiters(requesters_.size() + waiting_.size());
  set_alarm();
}

bool PoolImpl::is_dirty(const PooledConnection& slot) const noexcept {
  try {
    return slot.has_pending_data();
  } catch (...) {
    log_.error("{}", current_error("has_pending_data").message());
    return true;
  }
}

bool PoolImpl::is_expired(const PooledConnection& slot, TimePoint now) const noexcept {
  return now >= slot.retires || now - slot.since >= options_.idle_timeout;
}

DbError PoolImpl::error(DbError::Kind kind, std::string_view text) const {
  return {kind, fmt::format("{}: {}", options_.name, text)};
}

}  // namespace copool::detail
