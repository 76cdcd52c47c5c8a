#include "core/async/completion_queue.hpp"
#include "pool/pool_impl.hpp"

#include <algorithm>
#include <boost/asio/strand.hpp>
#include <thread>

namespace copool::detail {

void PoolImpl::attach(const asio::any_io_executor& executor) {
  CompletionQueue& loop = CompletionQueue::of(executor);
  clock_ = loop.clock();
  if (driver_.connect) strand_ = asio::make_strand(executor);
  const Lock lock(mutex_);
  alarm_ = clock_->make_alarm(executor, [weak = weak_from_this()] {
    if (const auto self = weak.lock()) self->ring();
  });
  tenancy_ = loop.tenants().admit(weak_from_this());
}

void PoolImpl::set_alarm() {
  if (!alarm_) return;
  TimePoint next =
      std::min({next_maintenance_, requesters_.next_deadline(), waiting_.next_deadline(),
                tasks_.next_deadline(), leased_.next_deadline()});
  for (const PoolWaiter* watch : watches_) next = std::min(next, watch->deadline);
  if (server_limit_ && !(stalled_.empty() && waiting_.empty())) {
    next = std::min(next, server_limit_->retry);
  }

  // Left on with nothing to wait for, it would keep the executor's run() from returning.
  const bool was_on = std::exchange(alarm_on_, next != never);
  if (alarm_on_) {
    alarm_->fire_by(next);
  } else if (was_on) {
    alarm_->set(never);
  }
}

void PoolImpl::ring() {
  const TimePoint now = clock_->now();
  Later later(*this);
  const Lock lock(mutex_);
  while (auto* request = static_cast<CheckoutRequest*>(requesters_.pop_expired(now))) {
    expire(*request, /*connecting=*/request->connect != nullptr, later);
  }
  while (Waiter* request = waiting_.pop_expired(now)) {
    expire(static_cast<CheckoutRequest&>(*request), /*connecting=*/false, later);
  }
  while (Waiter* task = tasks_.pop_expired(now)) {
    stop(static_cast<ConnectionTask&>(*task), Stop::TimedOut, later);
  }
  while (Waiter* lease = leased_.pop_expired(now)) {
    later.add([this, where = static_cast<PooledConnection&>(*lease).leased_at] {
      log_.warn("the {} taken at {} has been held for {}", noun(), describe(where),
                describe(options_.leak_threshold));
    });
    lease->deadline = never;
    leased_.push(*lease);
  }
  settle_watches(
      [&, leases = leased_.size()](const PoolWaiter& watch) -> Verdict {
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

void PoolImpl::maintain(TimePoint now, Later& later) {
  next_maintenance_ = after(now, options_.maintenance_interval);
  for (std::unique_ptr<PooledConnection>& slot : idle_) {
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

void PoolImpl::refill(Later& later) {
  while (!refusal_ && size_ < capacity() &&
         idle_.size() + connecting_ + stalled_.size() - requesters_.size() < options_.min_idle) {
    connect(nullptr, later);
  }
}

void PoolImpl::start() noexcept {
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

void PoolImpl::warm_up(PoolWaiter& watch, std::size_t target) noexcept {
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
    watch.deadline = after(clock_->now(), task_timeout());
    watch.last_connect = last_connect_;
    watch.unfinished = connecting_;
    watches_.push_back(&watch);
  }
  rebalance(later);
}

void PoolImpl::drain(PoolWaiter& watch, Duration timeout) noexcept {
  close();  // first, so that the idle connections are gone before even a zero timeout can pass
  Later later(*this);
  const Lock lock(mutex_);
  watch.deadline = after(clock_->now(), timeout);
  watches_.push_back(&watch);
  rebalance(later);
  if (!alarm_) shut_for_context(later);
}

void PoolImpl::withdraw(PoolWaiter& watch) noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  if (std::erase(watches_, &watch) == 0) return;
  later.add([this, &watch] {
    watch.settle(std::unexpected(error(DbError::Cancelled, "the wait was cancelled")));
  });
  rebalance(later);
}

void PoolImpl::settle_watches(const std::function<Verdict(PoolWaiter&)>& outcome, Later& later) {
  std::erase_if(watches_, [&](PoolWaiter* watch) {
    Verdict verdict = outcome(*watch);
    if (!verdict) return false;
    later.add([watch, result = std::move(*verdict)] { watch->settle(result); });
    return true;
  });
}

void PoolImpl::close() noexcept {
  Later later(*this);
  const Lock lock(mutex_);
  if (!refusal_) shut(error(DbError::Draining, "the pool is draining or has drained"), later);
}

void PoolImpl::shut(DbError refusal, Later& later) {
  refusal_ = std::move(refusal);
  next_maintenance_ = never;
  const DbError closed = error(DbError::Closed, "the pool was closed while the call waited");
  for (WaiterQueue* queue : {&requesters_, &waiting_}) {
    while (Waiter* request = queue->pop())
      refuse(static_cast<CheckoutRequest&>(*request), closed, later);
  }
  while (Waiter* task = tasks_.pop()) {
    stop(static_cast<ConnectionTask&>(*task), Stop::Cancelled, later);
  }
  settle_watches(
      [&](const PoolWaiter& watch) -> Verdict {
        if (watch.last_connect == 0) return std::nullopt;
        return std::unexpected(closed);
      },
      later);
  for (std::unique_ptr<PooledConnection>& slot : idle_) destroy(std::move(slot), later);
  idle_.clear();
  rebalance(later);
}

void PoolImpl::shut_for_context(Later& later) {
  const DbError gone = error(DbError::Closed, "the pool's execution context was destroyed");
  shut(gone, later);
  settle_watches([&](const PoolWaiter&) -> Verdict { return std::unexpected(gone); }, later);
}

void PoolImpl::evict() noexcept {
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
