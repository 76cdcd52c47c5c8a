#include "pool/pool_state.hpp"

#include "core/errors.hpp"
#include "core/log.hpp"

#include <algorithm>

namespace copool::detail {

TimePoint PoolState::next_deadline() const {
  TimePoint next =
      std::min({next_maintenance_, requesters_.next_deadline(), waiting_.next_deadline(),
                tasks_.next_deadline(), leased_.next_deadline()});
  for (const PoolWaiter* waiter : pool_waiters_) next = std::min(next, waiter->deadline);
  if (server_limit_ && !(stalled_.empty() && waiting_.empty())) {
    next = std::min(next, server_limit_->retry);
  }
  return next;
}

void PoolState::expire(Change change) {
  while (auto* request = static_cast<CheckoutRequest*>(requesters_.pop_expired(change.now))) {
    time_out(change, *request, /*connecting=*/request->connect != nullptr);
  }
  while (auto* request = static_cast<CheckoutRequest*>(waiting_.pop_expired(change.now))) {
    time_out(change, *request, /*connecting=*/false);
  }
  while (auto* task = static_cast<ConnectionTask*>(tasks_.pop_expired(change.now))) {
    change.effects.add(PoolEffects::StopTask{task->weak_from_this(), Stop::TimedOut});
  }
  while (auto* held = static_cast<PooledConnection*>(leased_.pop_expired(change.now))) {
    change.effects.add(PoolEffects::Warn{fmt::format("the {} taken at {} has been held for {}",
                                                     noun(), describe(held->leased_at),
                                                     describe(options_.leak_threshold))});
    held->deadline = never;
    leased_.push(*held);
  }
  complete_waiters(change, [&](const PoolWaiter& waiter) -> Verdict {
    if (waiter.deadline > change.now) return std::nullopt;
    return std::unexpected(error(
        DbError::Timeout,
        waiter.kind == PoolWaiter::Kind::Connects
            ? "the warm-up timed out while connecting"
            : fmt::format("the drain timed out with {} lease(s) still held", leased_.size())));
  });
  if (next_maintenance_ <= change.now) maintain(change);
  rebalance(change);
}

void PoolState::maintain(Change change) {
  next_maintenance_ = after(change.now, options_.maintenance_interval);
  for (std::unique_ptr<PooledConnection>& connection : idle_) {
    if (is_expired(*connection, change.now) || is_dirty(*connection, change.effects)) {
      destroy(change, std::move(connection));
    }
  }
  std::erase(idle_, nullptr);
  // There is room for new connections only once the old ones have been destroyed.
  change.effects.add(PoolEffects::Refill{});
}

void PoolState::refill(Change change) {
  while (!refusal_ && size_ < capacity() &&
         idle_.size() + connecting_ + stalled_.size() - requesters_.size() < options_.min_idle) {
    connect(change, nullptr);
  }
  rebalance(change);
}

void PoolState::start(Change change) {
  if (refusal_) {
    change.effects.add(PoolEffects::LogError{fmt::format("could not start: {}", *refusal_)});
  } else if (next_maintenance_ == never) {
    next_maintenance_ = after(change.now, options_.maintenance_interval);
  }
  refill(change);
}

void PoolState::warm_up(Change change, PoolWaiter& waiter, std::size_t target) {
  while (!refusal_ && size_ < options_.max_size && size_ - destroying_ < target) {
    connect(change, nullptr);
  }
  if (refusal_) {
    change.effects.add(PoolEffects::Complete{&waiter, std::unexpected(*refusal_)});
  } else if (connecting_ == 0) {
    change.effects.add(PoolEffects::Complete{&waiter, 0});
  } else {
    waiter.kind = PoolWaiter::Kind::Connects;
    waiter.deadline = after(change.now, task_timeout(options_));
    waiter.last_connect = last_connect_;
    waiter.unfinished = connecting_;
    pool_waiters_.push_back(&waiter);
  }
  rebalance(change);
}

void PoolState::await_drain(Change change, PoolWaiter& waiter, Duration timeout) {
  waiter.kind = PoolWaiter::Kind::Drain;
  waiter.deadline = after(change.now, timeout);
  pool_waiters_.push_back(&waiter);
  rebalance(change);
}

void PoolState::withdraw(Change change, PoolWaiter& waiter) {
  if (std::erase(pool_waiters_, &waiter) == 0) return;
  change.effects.add(PoolEffects::Complete{
      &waiter, std::unexpected(error(DbError::Cancelled, "the wait was cancelled"))});
  rebalance(change);
}

void PoolState::complete_waiters(Change change,
                                 const std::function<Verdict(PoolWaiter&)>& verdict_for) {
  std::erase_if(pool_waiters_, [&](PoolWaiter* waiter) {
    Verdict verdict = verdict_for(*waiter);
    if (!verdict) return false;
    change.effects.add(PoolEffects::Complete{waiter, std::move(*verdict)});
    return true;
  });
}

void PoolState::close(Change change) {
  if (refusal_) return;
  refuse_all(change, error(DbError::Draining, "the pool is draining or has drained"));
}

void PoolState::shut_down(Change change) {
  const DbError gone = context_destroyed().with_context(options_.name);
  refuse_all(change, gone);
  complete_waiters(change, [&](const PoolWaiter&) -> Verdict { return std::unexpected(gone); });
}

void PoolState::refuse_all(Change change, DbError refusal) {
  refusal_ = std::move(refusal);
  next_maintenance_ = never;
  const DbError closed = error(DbError::Closed, "the pool was closed while the call waited");
  for (WaiterQueue* queue : {&requesters_, &waiting_}) {
    while (auto* request = static_cast<CheckoutRequest*>(queue->pop())) {
      refuse(change, *request, closed);
    }
  }
  while (auto* task = static_cast<ConnectionTask*>(tasks_.pop())) {
    change.effects.add(PoolEffects::StopTask{task->weak_from_this(), Stop::Cancelled});
  }
  complete_waiters(change, [&](const PoolWaiter& waiter) -> Verdict {
    if (waiter.kind == PoolWaiter::Kind::Drain) return std::nullopt;
    return std::unexpected(closed);
  });
  for (std::unique_ptr<PooledConnection>& connection : idle_)
    destroy(change, std::move(connection));
  idle_.clear();
  rebalance(change);
}

}  // namespace copool::detail
