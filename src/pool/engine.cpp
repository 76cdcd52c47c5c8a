#include "pool/engine.hpp"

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

void PoolEngine::Later::add(std::move_only_function<void()> work) {
  if (!alive_) {
    alive_ = pool_.shared_from_this();
    ++pool_.laters_;
  }
  work_.push_back(std::move(work));
}

void PoolEngine::Later::run() noexcept {
  for (auto& work : work_) std::exchange(work, nullptr)();
  --pool_.laters_;
}

PoolEngine::PoolEngine(Driver driver, PoolOptions options, std::source_location where)
    : driver_(std::move(driver)),
      options_(std::move(options)),
      made_at_(where),
      log_(options_.logger, options_.name) {
  if (const auto fault = fault_in(options_, driver_.connect ? "max_size" : "size")) {
    refusal_ = error(DbError::Other, "the option " + *fault);
  }
}

PoolMetrics PoolEngine::metrics() const noexcept {
  PoolMetrics metrics = meter_.read();
  if (driver_.kind == PoolInfo::Kind::Semaphore) {
    // A permit is made when it is first needed, but to a user they all exist.
    metrics.total_created = metrics.total = options_.max_size;
    metrics.total_destroyed = 0;
    metrics.idle = metrics.total - metrics.in_use;
  }
  return metrics;
}

PoolInfo PoolEngine::info() const {
  return {options_.name, driver_.kind, options_.max_size, options_.checkout_timeout,
          metrics(),     made_at_};
}

Supply PoolEngine::supply() const {
  return {this, options_.name, options_.max_size, driver_.kind == PoolInfo::Kind::Semaphore};
}

Slot* PoolEngine::try_acquire(std::source_location where, bool may_take) noexcept {
  call("the before_acquire hook", driver_.hooks.before_acquire);
  // Some checkouts go through the event loop anyway, or a caller in a loop could starve it.
  constexpr unsigned yield_every = 64;
  thread_local unsigned checkouts = 0;
  if (!may_take || ++checkouts % yield_every == 0) return nullptr;

  const TimePoint now = clock_->now();
  Slot* slot = nullptr;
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

void PoolEngine::acquire(Claim& claim) noexcept {
  const TimePoint now = clock_->now();
  claim.arrived = now;

  Later later(*this);
  Slot* slot = nullptr;
  {
    const Lock lock(mutex_);
    if (refusal_) return refuse(claim, *refusal_, later);
    slot = take_idle(now, later);
    if (slot == nullptr) return enqueue(claim, later);
    lend(*slot, claim.where, claim.arrived, now);
  }
  hand_over(*slot, claim);
}

Slot* PoolEngine::take_idle(TimePoint now, Later& later) {
  while (!idle_.empty()) {
    std::unique_ptr<Slot> slot = std::move(idle_.back());
    idle_.pop_back();
    if (!is_expired(*slot, now) && !(options_.test_on_checkout && is_dirty(*slot))) {
      return slot.release();
    }
    destroy(std::move(slot), later);
  }
  if (driver_.connect || size_ == options_.max_size) return nullptr;
  ++size_;
  meter_.created();
  return new Slot;
}

void PoolEngine::enqueue(Claim& claim, Later& later) {
  const Duration timeout = timeout_or(claim.checkout_timeout, options_.checkout_timeout);
  const std::size_t room = capacity() - std::min(capacity(), size_ - destroying_);
  if (claim.stop != nullptr && claim.stop->requested()) {
    refuse(claim, error(DbError::Cancelled, "the checkout was cancelled"), later);
  } else if (timeout == Duration::zero()) {
    // Without this, a pool whose callers never wait would never get a connection.
    if (size_ < capacity() && connecting_ == 0) connect(nullptr, later);
    expire(claim, /*connecting=*/room > 0, later);
  } else if (waiting_.size() >= room && waiting_.size() - room >= options_.max_waiters) {
    refuse(claim,
           error(DbError::Overloaded,
                 fmt::format("the queue is full (max_waiters is {})", options_.max_waiters)),
           later);
  } else {
    claim.deadline = after(claim.arrived, timeout);
    claim.waits_in = this;
    waiting_.push(claim);
  }
  rebalance(later);
}

void PoolEngine::dequeue(Claim& claim) {
  PoolErrand* const errand = std::exchange(claim.connect, nullptr);
  claim.waits_in = nullptr;
  const bool is_sponsor = errand != nullptr || std::erase(stalled_, &claim) > 0;
  if (claim.queued()) (is_sponsor ? sponsors_ : waiting_).remove(claim);
  if (errand == nullptr) return;

  // The connect goes on for whoever comes next, but only for as long as the pool allows.
  errand->sponsor = nullptr;
  if (errand->queued()) {
    errands_.remove(*errand);
    errand->deadline = after(errand->arrived, errand_limit());
    errands_.push(*errand);
  }
}

void PoolEngine::withdraw(Claim& claim) noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  if (claim.waits_in != this) return;
  refuse(claim, error(DbError::Cancelled, "the checkout was cancelled"), later);
  rebalance(later);
}

void PoolEngine::count_timeout() noexcept {
  const Lock lock(mutex_);
  meter_.timed_out();
}

bool PoolEngine::has_room() noexcept {
  const Lock lock(mutex_);
  return !idle_.empty() || size_ < capacity();
}

Claim* PoolEngine::take_waiter() noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  auto* const claim = stalled_.empty() ? static_cast<Claim*>(waiting_.front()) : stalled_.front();
  if (claim == nullptr) return nullptr;
  dequeue(*claim);
  rebalance(later);
  return claim;
}

void PoolEngine::refuse(Claim& claim, DbError error, Later& later) {
  dequeue(claim);
  later.add([&claim, why = std::move(error)]() mutable { claim.refuse(std::move(why)); });
}

void PoolEngine::expire(Claim& claim, bool connecting, Later& later) {
  const Duration timeout = timeout_or(claim.checkout_timeout, options_.checkout_timeout);
  std::string text = "the checkout timed out after " + describe(timeout);
  if (connecting) {
    text += " while connecting";
  } else {
    text += fmt::format(" with {} of {} {}(s) in use", leased_.size(), options_.max_size, noun());
  }
  const bool limited = !connecting && server_limit_ && server_limit_->size < options_.max_size;
  if (limited) text += ", and the server allows no more: " + server_limit_->cause.message();
  meter_.timed_out();
  refuse(
      claim,
      error(DbError::Timeout, text).with_sqlstate(limited ? server_limit_->cause.sqlstate() : ""),
      later);
}

void PoolEngine::lend(Slot& slot, std::source_location where, TimePoint asked, TimePoint now) {
  slot.since = now;
  slot.leased_at = where;
  slot.deadline = after(now, options_.leak_threshold);
  leased_.push(slot);
  meter_.checked_out(now - asked);
  if (slot.deadline != never) set_alarm();
}

void PoolEngine::hand_over(Slot& slot, Claim& claim) noexcept {
  call("the on_checkout hook", driver_.hooks.on_checkout, slot);
  claim.grant(slot);
}

void PoolEngine::check_in(Slot& slot, bool reusable) noexcept {
  call("the on_checkin hook", driver_.hooks.on_checkin, slot);
  const TimePoint now = clock_->now();
  reusable = reusable && now < slot.retires && !is_dirty(slot);
  {
    Later later(*this);
    const Lock lock(mutex_);
    leased_.remove(slot);
    meter_.checked_in(now - slot.since);
    std::unique_ptr<Slot> owned(&slot);
    if (!reusable || refusal_) {
      destroy(std::move(owned), later);
    } else if (driver_.reset != nullptr) {
      return reset(std::move(owned), now, later);
    } else if (sponsors_.empty() && waiting_.empty() && options_.leak_threshold == no_timeout) {
      slot.since = now;  // the common case, which changes nothing that `rebalance` looks at
      idle_.push_back(std::move(owned));
    } else {
      place(std::move(owned), nullptr, now, later);
      rebalance(later);
    }
  }
  call("the after_release hook", driver_.hooks.after_release);
}

void PoolEngine::place(std::unique_ptr<Slot> slot, Claim* claim, TimePoint now, Later& later) {
  if (refusal_) return destroy(std::move(slot), later);

  while (claim == nullptr) {
    claim = static_cast<Claim*>(sponsors_.empty() ? waiting_.front() : sponsors_.front());
    if (claim == nullptr) {
      slot->since = now;
      idle_.push_back(std::move(slot));
      return;
    }
    if (claim->deadline <= now) {
      expire(*claim, claim->connect != nullptr, later);
      claim = nullptr;
    }
  }
  dequeue(*claim);
  lend(*slot, claim->where, claim->arrived, now);
  later.add([this, lent = slot.release(), claim] { hand_over(*lent, *claim); });
}

void PoolEngine::destroy(std::unique_ptr<Slot> slot, Later& later) {
  ++destroying_;
  // Its place is free only once it is gone, or there could be more than max_size for a moment.
  later.add([this, doomed = std::move(slot)]() mutable {
    doomed.reset();
    meter_.destroyed();
    call("the on_destroy hook", driver_.hooks.on_destroy);

    Later next(*this);
    const Lock lock(mutex_);
    --destroying_;
    --size_;
    rebalance(next);
  });
}

void PoolEngine::rebalance(Later& later) {
  if (server_limit_ && server_limit_->retry <= clock_->now()) raise_limit();
  while (size_ < capacity() && !stalled_.empty()) {
    connect(stalled_.front(), later);
    stalled_.erase(stalled_.begin());
  }
  while (size_ < capacity() && !waiting_.empty()) {
    auto& claim = static_cast<Claim&>(*waiting_.pop());
    sponsors_.push(claim);
    connect(&claim, later);
  }
  if (refusal_ && size_ == 0) settle_watches([](Watch&) { return 0U; }, later);
  meter_.set_waiters(sponsors_.size() + waiting_.size());
  set_alarm();
}

bool PoolEngine::is_dirty(const Slot& slot) const noexcept {
  try {
    return slot.has_pending_data();
  } catch (...) {
    log_.error("{}", current_error("has_pending_data").message());
    return true;
  }
}

bool PoolEngine::is_expired(const Slot& slot, TimePoint now) const noexcept {
  return now >= slot.retires || now - slot.since >= options_.idle_timeout;
}

DbError PoolEngine::error(DbError::Kind kind, std::string_view text) const {
  return {kind, fmt::format("{}: {}", options_.name, text)};
}

}  // namespace copool::detail
