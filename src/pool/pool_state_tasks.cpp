#include "pool/pool_state.hpp"

#include <spdlog/fmt/fmt.h>

#include <cassert>

namespace copool::detail {

Duration PoolState::task_timeout(const PoolOptions& options) noexcept {
  const Duration limit = options.checkout_timeout;
  return limit > Duration::zero() ? limit : PoolOptions().checkout_timeout;
}

void PoolState::connect(Change change, CheckoutRequest* requester) {
  auto task = std::make_shared<ConnectionTask>();
  task->kind = ConnectionTask::Kind::Connect;
  task->number = ++last_connect_;
  task->began_alone = connecting_ == 0;
  task->arrived = change.now;
  task->deadline = after(change.now, task_timeout(options_));
  if (requester != nullptr) {
    task->deadline = std::max(task->deadline, requester->deadline);
    task->requester = requester;
    requester->connect = task.get();
  }
  tasks_.push(*task);
  ++connecting_;
  ++size_;
  change.effects.add(PoolEffects::StartTask{std::move(task)});
}

void PoolState::connect_ended(Change change, ConnectionTask& task, const TaskOutcome& outcome) {
  assert(task.kind == ConnectionTask::Kind::Connect && connecting_ > 0);
  const Result<void>& result = outcome.result;
  forget_task(task);
  --connecting_;
  if (result) {
    if (const Duration life = options_.max_lifetime; life != no_timeout) {
      std::uniform_int_distribution<Duration::rep> early(0, life.count() / 10);
      task.connection->retires = after(change.now, life - Duration(early(jitter_)));
    }
    if (server_limit_) raise_limit();
    place(change, std::move(task.connection), task.requester);
  } else {
    --size_;
    if (outcome.at_server_limit && lower_limit(change, task, result.error())) {
      if (CheckoutRequest* const request = std::exchange(task.requester, nullptr)) {
        request->connect = nullptr;
        stalled_.push_back(request);
      }
    } else if (task.requester != nullptr) {
      refuse(change, *task.requester, result.error());
    } else if (outcome.worth_logging) {
      change.effects.add(PoolEffects::Warn{fmt::format("could not connect: {}", result.error())});
    }
  }

  complete_waiters(change, [&](PoolWaiter& waiter) -> Verdict {
    if (waiter.kind != PoolWaiter::Kind::Connects || task.number > waiter.last_connect) {
      return std::nullopt;
    }
    if (waiter.so_far && result) ++*waiter.so_far;
    if (waiter.so_far && !result) waiter.so_far = std::unexpected(result.error());
    if (--waiter.unfinished > 0) return std::nullopt;
    return waiter.so_far;
  });
  rebalance(change);
}

bool PoolState::lower_limit(Change change, const ConnectionTask& task, const DbError& cause) {
  constexpr Duration retry_delay = std::chrono::seconds(1);
  // Connects that overlap count against each other, and may all fail though there is room for some.
  const bool overlapped = !task.began_alone || task.number != last_connect_;
  const bool worth_waiting = size_ > 0 || overlapped;
  if (worth_waiting && !server_limit_) {
    change.effects.add(PoolEffects::Warn{fmt::format(
        "the server allows fewer connections than max_size, so calls wait: {}", cause)});
  }
  server_limit_ = {std::max<std::size_t>(size_, 1), after(change.now, retry_delay), cause};
  return worth_waiting;
}

void PoolState::raise_limit() {
  server_limit_->retry = never;
  // It ends only once the pool is full, or each retry at the last step would log it again.
  if (server_limit_->size < options_.max_size) {
    ++server_limit_->size;
  } else if (size_ - connecting_ == options_.max_size) {
    server_limit_.reset();
  }
}

void PoolState::reset(Change change, std::unique_ptr<PooledConnection> connection) {
  auto task = std::make_shared<ConnectionTask>();
  task->kind = ConnectionTask::Kind::Reset;
  task->connection = std::move(connection);
  task->deadline = after(change.now, task_timeout(options_));
  tasks_.push(*task);
  change.effects.deadline_changed = true;
  change.effects.add(PoolEffects::StartTask{std::move(task)});
}

void PoolState::reset_ended(Change change, ConnectionTask& task, bool reusable) {
  assert(task.kind == ConnectionTask::Kind::Reset);
  forget_task(task);
  if (reusable) {
    place(change, std::move(task.connection), nullptr);
  } else {
    destroy(change, std::move(task.connection));
  }
  rebalance(change);
}

void PoolState::forget_task(ConnectionTask& task) {
  if (task.queued()) tasks_.remove(task);
}

}  // namespace copool::detail
