#include "core/loop.hpp"
#include "pool/engine.hpp"

#include <algorithm>
#include <boost/asio/strand.hpp>
#include <thread>

namespace copool::detail {

void PoolEngine::attach(const asio::any_io_executor& executor) {
  Loop& loop = Loop::of(executor);
  clock_ = loop.clock();
  if (driver_.connect) strand_ = asio::make_strand(executor);
  const Lock lock(mutex_);
  alarm_ = clock_->make_alarm(executor, [weak = weak_from_this()] {
    if (const auto self = weak.lock()) self->ring();
  });
  tenancy_ = loop.tenants().admit(weak_from_this());
}

void PoolEngine::set_alarm() {
  if (!alarm_) return;
  TimePoint next = std::min({next_maintenance_, sponsors_.next_deadline(), waiting_.next_deadline(),
                             errands_.next_deadline(), leased_.next_deadline()});
  for (const Watch* watch : watches_) next = std::min(next, watch->deadline);
  if (server_limit_ && !(stalled_.empty() && waiting_.empty())) {
    next = std::min(next, server_limit_->retry);
  }

  // Left on with nothing to wait for, it would keep the executor's run() from returning.
  const bool was_on = std::exchange(alarm_on_, next != never);
  if (alarm_on_) {
    alarm_->ring_by(next);
  } else if (was_on) {
    alarm_->set(never);
  }
}

void PoolEngine::ring() {
  const TimePoint now = clock_->now();
  Later later(*this);
  const Lock lock(mutex_);
  while (auto* claim = static_cast<Claim*>(sponsors_.pop_expired(now))) {
    expire(*claim, /*connecting=*/claim->connect != nullptr, later);
  }
  while (Waiter* claim = waiting_.pop_expired(now)) {
    expire(static_cast<Claim&>(*claim), /*connecting=*/false, later);
  }
  while (Waiter* errand = errands_.pop_expired(now)) {
    stop(static_cast<PoolErrand&>(*errand), Stop::TimedOut, later);
  }
  while (Waiter* lease = leased_.pop_expired(now)) {
    later.add([this, where = static_cast<Slot&>(*lease).leased_at] {
      log_.warn("the {} taken at {} has been held for {}", noun(), describe(where),
                describe(options_.leak_threshold));
    });
    lease->deadline = never;
    leased_.push(*lease);
  }
  settle_watches(
      [&, leases = leased_.size()](const Watch& watch) -> Verdict {
        if (watch.deadline > now) return std::nullopt;
        return std::unexpected(
            error(DbError::Timeout,
                  watch.last_connect != 0
                      ? "the warm-up timed out while connecting"
                      : fmt::format("the drain timed out with {} lease(s) still held", leases)));
      },
      later);
  if (next_maintenance_ <= now) maintain(now, later);
  if (alarm_) alarm_->set(never);
  rebalance(later);
}

void PoolEngine::maintain(TimePoint now, Later& later) {
  next_maintenance_ = after(now, options_.maintenance_interval);
  for (std::unique_ptr<Slot>& slot : idle_) {
    if (is_expired(*slot, now) || is_dirty(*slot)) destroy(std::move(slot), later);
  }
  std::erase(idle_, nullptr);
  // By then the evicted connections have given up their places.
  later.add([this] {
    Later next(*this);
    const Lock lock(mutex_);
    refill(next);
    rebalance(next);
  });
}

void PoolEngine::refill(Later& later) {
  while (!refusal_ && size_ < capacity() &&
         idle_.size() + connecting_ + stalled_.size() - sponsors_.size() < options_.min_idle) {
    connect(nullptr, later);
  }
}

void PoolEngine::start() noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  if (refusal_) {
    later.add([this, why = *refusal_] { log_.error("could not start: {}", why); });
  } else if (next_maintenance_ == never) {
    next_maintenance_ = after(clock_->now(), options_.maintenance_interval);
  }
  refill(later);
  rebalance(later);
}

void PoolEngine::warm_up(Watch& watch, std::size_t target) noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  while (!refusal_ && size_ < options_.max_size && size_ - destroying_ < target) {
    connect(nullptr, later);
  }
  if (refusal_) {
    later.add([&watch, why = *refusal_] { watch.settle(std::unexpected(why)); });
  } else if (connecting_ == 0) {
    later.add([&watch] { watch.settle(0); });
  } else {
    watch.deadline = after(clock_->now(), errand_limit());
    watch.last_connect = last_connect_;
    watch.unfinished = connecting_;
    watches_.push_back(&watch);
  }
  rebalance(later);
}

void PoolEngine::drain(Watch& watch, Duration timeout) noexcept {
  close();  // first, so that the idle connections are gone before even a zero timeout can pass
  Later later(*this);
  const Lock lock(mutex_);
  watch.deadline = after(clock_->now(), timeout);
  watches_.push_back(&watch);
  rebalance(later);
  if (!alarm_) shut_for_context(later);
}

void PoolEngine::withdraw(Watch& watch) noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  if (std::erase(watches_, &watch) == 0) return;
  later.add([this, &watch] {
    watch.settle(std::unexpected(error(DbError::Cancelled, "the wait was cancelled")));
  });
  rebalance(later);
}

void PoolEngine::settle_watches(const std::function<Verdict(Watch&)>& outcome, Later& later) {
  std::erase_if(watches_, [&](Watch* watch) {
    Verdict verdict = outcome(*watch);
    if (!verdict) return false;
    later.add([watch, result = std::move(*verdict)] { watch->settle(result); });
    return true;
  });
}

void PoolEngine::close() noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  if (!refusal_) shut(error(DbError::Draining, "the pool is draining or has drained"), later);
}

void PoolEngine::shut(DbError refusal, Later& later) {
  refusal_ = std::move(refusal);
  next_maintenance_ = never;
  const DbError closed = error(DbError::Closed, "the pool was closed while the call waited");
  for (WaiterQueue* queue : {&sponsors_, &waiting_}) {
    while (Waiter* claim = queue->pop()) refuse(static_cast<Claim&>(*claim), closed, later);
  }
  while (Waiter* errand = errands_.pop()) {
    stop(static_cast<PoolErrand&>(*errand), Stop::Cancelled, later);
  }
  settle_watches(
      [&](const Watch& watch) -> Verdict {
        if (watch.last_connect == 0) return std::nullopt;
        return std::unexpected(closed);
      },
      later);
  for (std::unique_ptr<Slot>& slot : idle_) destroy(std::move(slot), later);
  idle_.clear();
  rebalance(later);
}

void PoolEngine::shut_for_context(Later& later) {
  const DbError gone = error(DbError::Closed, "the pool's execution context was destroyed");
  shut(gone, later);
  settle_watches([&](const Watch&) -> Verdict { return std::unexpected(gone); }, later);
}

void PoolEngine::evict() noexcept {
  {
    Later later(*this);
    const Lock lock(mutex_);
    alarm_.reset();
    shut_for_context(later);
  }
  while (laters_ > 0) std::this_thread::yield();
  strand_ = nullptr;
}

}  // namespace copool::detail
