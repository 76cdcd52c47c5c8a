#include "pool/pool_impl.hpp"

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/post.hpp>

namespace copool::detail {

/// How long a pool stays at the size that the server allowed before it tries for one more.
constexpr Duration server_limit_retry = std::chrono::seconds(1);

ConnectionTask::~ConnectionTask() {
  if (finished) return;
  // Only the destruction of its context drops a coroutine half way.
  {
    PoolImpl::Later later(*pool);
    const Lock lock(pool->mutex_);
    if (queued()) pool->tasks_.remove(*this);
    pool->shut_for_context(later);
  }
  stop = Stop::ContextDestroyed;
  pool->finish(*this, std::unexpected(DbError(DbError::Closed, "the context was destroyed")));
}

Duration PoolImpl::task_timeout() const noexcept {
  const Duration limit = options_.checkout_timeout;
  return limit > Duration::zero() ? limit : PoolOptions().checkout_timeout;
}

void PoolImpl::connect(CheckoutRequest* requester, Later& later) {
  auto task = std::make_shared<ConnectionTask>();
  task->pool = shared_from_this();
  task->number = ++last_connect_;
  task->began_alone = connecting_ == 0;
  task->arrived = clock_->now();
  task->deadline = after(task->arrived, task_timeout());
  if (requester != nullptr) {
    task->deadline = std::max(task->deadline, requester->deadline);
    task->requester = requester;
    requester->connect = task.get();
  }
  tasks_.push(*task);
  ++connecting_;
  ++size_;
  later.add([this, task] { asio::post(strand_, [this, task] { run(task); }); });
}

void PoolImpl::reset(std::unique_ptr<PooledConnection> slot, TimePoint now, Later& later) {
  auto task = std::make_shared<ConnectionTask>();
  task->pool = shared_from_this();
  task->slot = std::move(slot);
  task->deadline = after(now, task_timeout());
  tasks_.push(*task);
  set_alarm();
  // Dispatched, so that a reset with nothing to do has ended before the caller's next `get`.
  later.add([this, task] { asio::dispatch(strand_, [this, task] { run(task); }); });
}

void PoolImpl::stop(ConnectionTask& task, Stop why, Later& later) {
  later.add([this, why, weak = task.weak_from_this()] {
    asio::post(strand_, [why, weak] {
      const auto running = weak.lock();
      if (!running || running->finished) return;
      running->stop = why;
      running->signal.emit(asio::cancellation_type::terminal);
    });
  });
}

void PoolImpl::run(const std::shared_ptr<ConnectionTask>& task) {
  const auto stopped = [this, task](const std::exception_ptr&) {
    if (task->finished) return;
    finish(*task, std::unexpected(error(DbError::Cancelled, "it was stopped before it began")));
  };
  if (task->stop != Stop::None) return stopped(nullptr);
  asio::co_spawn(strand_, perform(*task),
                 asio::bind_cancellation_slot(task->signal.slot(), stopped));
}

asio::awaitable<void> PoolImpl::perform(ConnectionTask& task) {
  Result<void> outcome;
  try {
    if (task.number == 0) {
      const bool clean = co_await driver_.reset(*task.slot);
      if (!clean) outcome = std::unexpected(error(DbError::Other, "reset gave false"));
    } else {
      if (options_.breaker) {
        Result<Pass> pass = Pass::request(options_.breaker->circuit_);
        if (!pass) co_return finish(task, std::unexpected(std::move(pass.error())));
        task.pass.emplace(std::move(*pass));
      }
      Result<std::unique_ptr<PooledConnection>> made = co_await driver_.connect();
      if (made) {
        task.slot = std::move(*made);
      } else {
        outcome = std::unexpected(std::move(made.error()));
      }
    }
  } catch (...) {
    const DbError thrown = current_error(task.number == 0 ? "reset" : "connect");
    outcome = std::unexpected(thrown.exception() ? thrown.with_kind(DbError::Acquire) : thrown);
  }
  finish(task, std::move(outcome));
}

void PoolImpl::finish(ConnectionTask& task, Result<void> outcome) {
  task.finished = true;
  if (task.number == 0) return finish_reset(task, outcome);
  if (!outcome && task.stop == Stop::TimedOut) {
    outcome = std::unexpected(error(DbError::Timeout, "the checkout timed out while connecting"));
  }
  finish_connect(task, std::move(outcome));
}

void PoolImpl::finish_connect(ConnectionTask& task, Result<void> outcome) {
  const bool wanted = task.stop == Stop::None || task.stop == Stop::TimedOut;
  const bool at_limit = !outcome && driver_.is_connection_limit != nullptr &&
                        driver_.is_connection_limit(outcome.error());
  // A server that is full but serves this pool is healthy, so the breaker does not hear of it.
  const bool healthy = at_limit && recorder_.read().total > 0;
  if (task.pass && wanted && !healthy) task.pass->report(outcome ? nullptr : &outcome.error());
  if (wanted) reachable_ = outcome || healthy;
  const bool attempted = task.pass || !options_.breaker;
  task.pass.reset();
  if (outcome) {
    recorder_.created();
    call("the on_create hook", driver_.hooks.on_create, *task.slot);
  }

  const TimePoint now = clock_->now();
  Later later(*this);
  const Lock lock(mutex_);
  if (task.queued()) tasks_.remove(task);
  --connecting_;
  if (outcome) {
    if (const Duration life = options_.max_lifetime; life != no_timeout) {
      std::uniform_int_distribution<Duration::rep> early(0, life.count() / 10);
      task.slot->retires = after(now, life - Duration(early(jitter_)));
    }
    if (server_limit_) raise_limit();
    place(std::move(task.slot), task.requester, now, later);
  } else {
    --size_;
    if (at_limit && lower_limit(task, outcome.error(), now, later)) {
      if (CheckoutRequest* const request = std::exchange(task.requester, nullptr)) {
        request->connect = nullptr;
        stalled_.push_back(request);
      }
    } else if (task.requester != nullptr) {
      refuse(*task.requester, outcome.error(), later);
    } else if (wanted && attempted) {
      later.add([this, why = outcome.error()] { log_.warn("could not connect: {}", why); });
    }
  }

  settle_watches(
      [&](PoolWaiter& watch) -> Verdict {
        if (task.number > watch.last_connect) return std::nullopt;
        if (watch.so_far && outcome) ++*watch.so_far;
        if (watch.so_far && !outcome) watch.so_far = std::unexpected(outcome.error());
        if (--watch.unfinished > 0) return std::nullopt;
        return watch.so_far;
      },
      later);
  rebalance(later);
}

bool PoolImpl::lower_limit(const ConnectionTask& task, const DbError& cause, TimePoint now,
                           Later& later) {
  // Connects that overlap count against each other, and may all fail though there is room for some.
  const bool overlapped = !task.began_alone || task.number != last_connect_;
  const bool worth_waiting = size_ > 0 || overlapped;
  if (worth_waiting && !server_limit_) {
    later.add([this, cause] {
      log_.warn("the server allows fewer connections than max_size, so calls wait: {}", cause);
    });
  }
  server_limit_ = {std::max<std::size_t>(size_, 1), after(now, server_limit_retry), cause};
  return worth_waiting;
}

void PoolImpl::raise_limit() {
  server_limit_->retry = never;
  // It ends only once the pool is full, or each retry at the last step would log it anew.
  if (server_limit_->size < options_.max_size) {
    ++server_limit_->size;
  } else if (size_ - connecting_ == options_.max_size) {
    server_limit_.reset();
  }
}

void PoolImpl::finish_reset(ConnectionTask& task, const Result<void>& outcome) {
  if (task.stop == Stop::TimedOut) {
    log_.warn("a reset took more than {}", describe(task_timeout()));
  } else if (!outcome && outcome.error().exception() && task.stop == Stop::None) {
    log_.warn("{}", outcome.error().message());
  }
  const TimePoint now = clock_->now();
  const bool reusable =
      outcome && task.stop == Stop::None && now < task.slot->retires && !is_dirty(*task.slot);
  {
    Later later(*this);
    const Lock lock(mutex_);
    if (task.queued()) tasks_.remove(task);
    if (reusable) {
      place(std::move(task.slot), nullptr, now, later);
    } else {
      destroy(std::move(task.slot), later);
    }
    rebalance(later);
  }
  call("the after_release hook", driver_.hooks.after_release);
}

}  // namespace copool::detail
