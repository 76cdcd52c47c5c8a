#pragma once

// The load that every C++ contender is put under. The Rust and Go peers mirror it.

#include "contenders/calls.hpp"

#include <atomic>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <boost/asio/use_future.hpp>
#include <expected>
#include <future>
#include <latch>
#include <mutex>
#include <thread>

namespace bench {

namespace asio = boost::asio;

template <class T>
T value_of(T value) {
  return value;
}

template <class T, class Error>
T value_of(std::expected<T, Error> result) {
  if (!result) fail("{}", result.error().message());
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

/// Runs `f` on a thread of `pool` and resumes the caller with its result: one post each way, which
/// is the least that Asio allows. The caller's `Loop` keeps itself running meanwhile.
template <class F, class T = std::invoke_result_t<F>>
asio::awaitable<T> run_on(asio::thread_pool& pool, F f) {
  const auto initiate = [&pool](auto handler, F work) {
    asio::post(pool, [handler = std::move(handler), work]() mutable {
      std::exception_ptr error;
      T result{};
      try {
        result = work();
      } catch (...) {
        error = std::current_exception();
      }
      const auto home = asio::get_associated_executor(handler);
      asio::post(home, [handler = std::move(handler), error, result = std::move(result)]() mutable {
        std::move(handler)(error, std::move(result));
      });
    });
  };
  return asio::async_initiate<const asio::use_awaitable_t<>, void(std::exception_ptr, T)>(
      initiate, asio::use_awaitable, f);
}

/// An `io_context` and the threads that run it.
class Loop {
 public:
  explicit Loop(int threads) : context_(threads) {
    for (int i = 0; i < threads; ++i) threads_.emplace_back([this] { context_.run(); });
  }
  ~Loop() { stop(); }

  asio::io_context::executor_type executor() { return context_.get_executor(); }

  template <class T>
  std::future<T> start(asio::awaitable<T> task) {
    return asio::co_spawn(context_, std::move(task), asio::use_future);
  }

  void stop() {
    context_.stop();
    threads_.clear();
  }

 private:
  asio::io_context context_;
  asio::executor_work_guard<asio::io_context::executor_type> work_{context_.get_executor()};
  std::vector<std::jthread> threads_;
};

/// One lane of readers and one with the only writer, so that no call ever meets SQLITE_BUSY.
template <class Lane>
class TwoLanes {
 public:
  TwoLanes(Loop& loop, const Plan& plan)
      : readers_(loop, plan, plan.reader_pragmas, static_cast<std::size_t>(plan.readers)),
        writer_(loop, plan, plan.writer_pragmas, 1) {}

  auto read(Query query, std::int64_t key) {
    return readers_.run([query, key](auto& db) { return db.read(query, key); });
  }
  auto write(std::int64_t key) {
    return writer_.run([key](auto& db) { return db.write(key); });
  }

 private:
  Lane readers_;
  Lane writer_;
};

/// One phase of load on a `Db`, which has awaitable `read(Query, key)` and `write(key)`.
template <class Db>
class Load {
 public:
  Load(Loop& loop, Db& db, const Plan& plan) : loop_(loop), db_(db), plan_(plan) {}

  /// The clocks stop when the last call has ended, so a queue left at the deadline is paid for.
  Phase run(int callers, double rate, double seconds) {
    const auto tasks = static_cast<std::size_t>(rate > 0 ? std::ceil(rate * seconds) : callers);
    std::latch done(static_cast<std::ptrdiff_t>(tasks));
    done_ = &done;
    if (rate > 0) phase_.latencies.resize(tasks);
    phase_.start = Clock::now();
    phase_.cpu_at_start = cpu_seconds();

    std::vector<std::future<void>> background;
    background.push_back(loop_.start(watch_lag()));
    if (!plan_.slow_sql.empty()) background.push_back(loop_.start(read_slowly()));
    background.push_back(
        loop_.start(rate > 0 ? start_arrivals(tasks, rate) : start_callers(tasks, seconds)));
    done.wait();
    phase_.stop_clocks();

    over_ = true;
    for (const auto& task : background) task.wait();
    for (auto& task : background) task.get();
    const std::scoped_lock lock(mutex_);
    if (error_) std::rethrow_exception(error_);
    return std::move(phase_);
  }

 private:
  void spawn(asio::awaitable<Tally> task) {
    asio::co_spawn(loop_.executor(), std::move(task),
                   [this](std::exception_ptr error, Tally tally) {
                     const std::scoped_lock lock(mutex_);
                     if (error) error_ = std::move(error);
                     phase_.tally += tally;
                     done_->count_down();
                   });
  }

  /// Makes calls from number `n` on, one after another: at least one, and none after `deadline`.
  asio::awaitable<Tally> caller(std::uint64_t n, Clock::time_point deadline, double* overrun) {
    Tally tally;
    do {
      const Call call = nth_call(plan_, n++);
      if (call.writes) {
        tally.wrote(call.key, value_of(co_await db_.write(call.key)));
      } else {
        check_rows(value_of(co_await db_.read(Query::Short, call.key)), call.key, plan_.rows);
      }
      ++tally.calls;
    } while (Clock::now() < deadline);
    if (overrun != nullptr) *overrun = seconds_since(deadline);
    co_return tally;
  }

  asio::awaitable<void> start_callers(std::uint64_t count, double seconds) {
    const Clock::time_point deadline = phase_.start + from_seconds(seconds);
    for (std::uint64_t i = 0; i < count; ++i) spawn(caller(i << 32, deadline, nullptr));
    co_return;
  }

  /// Each arrival is a caller whose deadline is when it was due, so its overrun is its latency.
  asio::awaitable<void> start_arrivals(std::size_t count, double rate) {
    asio::steady_timer timer(loop_.executor());
    for (std::size_t n = 0; n < count; ++n) {
      const Clock::time_point due = phase_.start + from_seconds(static_cast<double>(n) / rate);
      if (Clock::now() < due) {
        timer.expires_at(due);
        co_await timer.async_wait(asio::use_awaitable);
      }
      spawn(caller(n, due, &phase_.latencies[n]));
    }
  }

  asio::awaitable<void> read_slowly() {
    for (std::int64_t key = 0; !over_; key = (key + 1) % plan_.keys) {
      check_rows(value_of(co_await db_.read(Query::Slow, key)), key, 1);
    }
  }

  asio::awaitable<void> watch_lag() {
    asio::steady_timer timer(loop_.executor());
    while (!over_) {
      timer.expires_after(std::chrono::milliseconds(1));
      co_await timer.async_wait(asio::use_awaitable);
      phase_.lags.push_back(seconds_since(timer.expiry()));
    }
  }

  Loop& loop_;
  Db& db_;
  const Plan& plan_;
  std::latch* done_ = nullptr;
  std::atomic<bool> over_ = false;
  std::mutex mutex_;  // guards error_ and phase_.tally
  std::exception_ptr error_;
  Phase phase_;
};

/// Warms a `Db` up and measures it.
template <class Db>
Figures measure(const Plan& plan) {
  Loop loop(plan.loop_threads);
  Db db(loop, plan);
  const Phase warm_up = Load(loop, db, plan).run(std::min(plan.callers, 64), 0, plan.warm_up);
  Figures figures =
      Load(loop, db, plan).run(plan.callers, plan.rate, plan.seconds).figures(warm_up.tally);
  if constexpr (requires { db.counters(); }) figures.merge(db.counters());
  return figures;
}

}  // namespace bench
