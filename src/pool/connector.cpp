#include "pool/connector.hpp"

#include "core/errors.hpp"

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/strand.hpp>
#include <cassert>

namespace copool::detail {

/// A task, for as long as a handler on the strand holds it.
struct Connector::Run {
  Run(Connector& owner, std::shared_ptr<ConnectionTask> started, Done callback)
      : connector(owner), task(std::move(started)), done(std::move(callback)) {}
  Run(const Run&) = delete;
  Run& operator=(const Run&) = delete;
  ~Run() {
    if (task->finished) return;
    // Only the destruction of its context drops a coroutine before its end.
    task->stop = Stop::ContextDestroyed;
    connector.finish(*this, std::unexpected(context_destroyed()));
  }

  Connector& connector;
  const std::shared_ptr<ConnectionTask> task;
  const Done done;
  std::optional<BreakerPermit> permit;
};

Connector::Connector(const asio::any_io_executor& executor, Driver& driver,
                     const PoolOptions& options, const MetricsRecorder& recorder)
    : driver_(driver), options_(options), recorder_(recorder) {
  if (driver.kind != PoolInfo::Kind::Semaphore) strand_ = asio::make_strand(executor);
}

void Connector::start(std::shared_ptr<ConnectionTask> task, Done done) {
  const ConnectionTask::Kind kind = task->kind;
  auto begin = [this, run = std::make_shared<Run>(*this, std::move(task), std::move(done))] {
    spawn(run);
  };
  if (kind == ConnectionTask::Kind::Reset) {
    // Dispatched, so that a reset with nothing to do has ended before the caller's next `get`.
    asio::dispatch(strand_, std::move(begin));
  } else {
    asio::post(strand_, std::move(begin));
  }
}

void Connector::stop(std::weak_ptr<ConnectionTask> task, Stop why) {
  asio::post(strand_, [why, weak = std::move(task)] {
    const auto running = weak.lock();
    if (!running || running->finished) return;
    running->stop = why;
    running->signal.emit(asio::cancellation_type::terminal);
  });
}

void Connector::spawn(const std::shared_ptr<Run>& run) {
  const auto ended = [this, run](const std::exception_ptr&) {
    if (run->task->finished) return;
    finish(*run, std::unexpected(error(DbError::Cancelled, "it was stopped before it began")));
  };
  if (run->task->stop != Stop::None) return ended(nullptr);
  asio::co_spawn(strand_, perform(*run),
                 asio::bind_cancellation_slot(run->task->signal.slot(), ended));
}

asio::awaitable<void> Connector::perform(Run& run) {
  ConnectionTask& task = *run.task;
  const bool resets = task.kind == ConnectionTask::Kind::Reset;
  Result<void> result;
  try {
    if (resets) {
      const bool clean = co_await driver_.reset(*task.connection);
      if (!clean) result = std::unexpected(error(DbError::Other, "reset returned false"));
    } else {
      if (options_.breaker) {
        Result<BreakerPermit> permit = BreakerPermit::request(options_.breaker->circuit_);
        if (!permit) co_return finish(run, std::unexpected(std::move(permit.error())));
        run.permit.emplace(std::move(*permit));
      }
      Result<std::unique_ptr<PooledConnection>> made = co_await driver_.connect();
      if (made) {
        task.connection = std::move(*made);
      } else {
        result = std::unexpected(std::move(made.error()));
      }
    }
  } catch (...) {
    const DbError thrown = current_error(resets ? "reset" : "connect");
    result = std::unexpected(thrown.exception() ? thrown.with_kind(DbError::Acquire) : thrown);
  }
  finish(run, std::move(result));
}

void Connector::finish(Run& run, Result<void> result) {
  ConnectionTask& task = *run.task;
  assert(!task.finished);
  task.finished = true;
  if (task.kind == ConnectionTask::Kind::Reset) return run.done(task, {std::move(result)});

  if (!result && task.stop == Stop::TimedOut) {
    result = std::unexpected(error(DbError::Timeout, "the checkout timed out while connecting"));
  }
  const bool cancelled = task.stop != Stop::None && task.stop != Stop::TimedOut;
  const bool at_limit = !result && driver_.is_connection_limit != nullptr &&
                        driver_.is_connection_limit(result.error());
  // A server that is full but serves this pool is healthy, so the breaker is not told.
  const bool healthy = at_limit && recorder_.read().total > 0;
  if (run.permit && !cancelled && !healthy) run.permit->report(result ? nullptr : &result.error());
  if (!cancelled) reachable_ = result || healthy;
  const bool attempted = run.permit || !options_.breaker;
  run.permit.reset();
  run.done(task, {std::move(result), at_limit, attempted && !cancelled});
}

DbError Connector::error(DbError::Kind kind, std::string_view text) const {
  return {kind, fmt::format("{}: {}", options_.name, text)};
}

}  // namespace copool::detail
