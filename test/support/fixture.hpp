#pragma once

#include "support/log_capture.hpp"
#include "support/manual_clock.hpp"
#include "support/temp_dir.hpp"

#include <copool/core/error.hpp>

#include <gmock/gmock.h>
#include <spdlog/fmt/fmt.h>

#include <atomic>
#include <boost/asio/awaitable.hpp>
#include <boost/asio/cancellation_signal.hpp>
#include <boost/asio/io_context.hpp>
#include <functional>
#include <optional>

namespace copool::test {

namespace asio = boost::asio;
using namespace std::chrono_literals;

/// Lets one thread wait until another has got somewhere.
class Latch {
 public:
  void open() {
    open_ = true;
    open_.notify_all();
  }
  void wait() const { open_.wait(false); }
  bool is_open() const { return open_; }

 private:
  std::atomic<bool> open_ = false;
};

/// Runs `io` on this thread until `done()`. Aborts after a minute, since that is a hang.
void run_until(asio::io_context& io, const std::function<bool()>& done);

/// Runs the handlers that are ready.
void poll_ready(asio::io_context& io);

struct TaskState {
  asio::cancellation_signal signal;
  std::exception_ptr exception;
  bool done = false;
};

/// Starts `body`, and runs it up to its first suspension.
void spawn(asio::io_context& io, asio::awaitable<void> body, std::shared_ptr<TaskState> state);

/// A coroutine that a test has started, and can cancel or wait for.
template <class T>
class Task {
 public:
  Task(asio::io_context& io, asio::awaitable<T> work) : io_(&io) {
    spawn(io, keep(std::move(work), state_), state_);
  }

  bool done() const { return state_->done; }
  /// Cancels the coroutine, and runs the handlers that are then ready.
  void cancel() {
    if (!done()) state_->signal.emit(asio::cancellation_type::terminal);
    poll_ready(*io_);
  }

  /// Runs the loop until the coroutine has ended, and gives its value.
  T get() {
    run_until(*io_, [this] { return done(); });
    if (state_->exception) std::rethrow_exception(state_->exception);
    if constexpr (!std::is_void_v<T>) return std::move(*state_->value);
  }

 private:
  struct State : TaskState {
    std::optional<std::conditional_t<std::is_void_v<T>, int, T>> value;
  };

  static asio::awaitable<void> keep(asio::awaitable<T> work, std::shared_ptr<State> state) {
    if constexpr (std::is_void_v<T>) {
      co_await std::move(work);
    } else {
      state->value.emplace(co_await std::move(work));
    }
  }

  asio::io_context* io_;
  std::shared_ptr<State> state_ = std::make_shared<State>();
};

/// An event loop that the test's own thread drives, with a clock that stands still.
class LoopTest : public ::testing::Test {
 protected:
  LoopTest();

  template <class T>
  Task<T> start(asio::awaitable<T> work) {
    return Task<T>(io, std::move(work));
  }
  template <class T>
  T await(asio::awaitable<T> work) {
    return start(std::move(work)).get();
  }

  void run_until(const std::function<bool()>& done) { test::run_until(io, done); }
  /// Runs the handlers that are ready.
  void poll();
  /// Moves the clock on, and lets the alarms ring.
  void advance(Duration by);

  TempDir dir;
  LogCapture log;
  std::shared_ptr<ManualClock> clock = std::make_shared<ManualClock>();
  asio::io_context io;
};

::testing::AssertionResult is_error(const DbError* error, DbError::Kind kind,
                                    std::string_view text);

/// `EXPECT_TRUE(ok(result))` prints the error if there is one.
template <class T>
::testing::AssertionResult ok(const Result<T>& result) {
  return result ? ::testing::AssertionSuccess() : ::testing::AssertionFailure() << result.error();
}

/// Whether `result` is an error of this kind, with `text` in its message.
template <class T>
::testing::AssertionResult fails(const Result<T>& result, DbError::Kind kind,
                                 std::string_view text = "") {
  return is_error(result ? nullptr : &result.error(), kind, text);
}

/// The value, or an exception that fails the test with the error's text.
template <class T>
T value(Result<T> result) {
  if (!result) throw SqlError(result.error());
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

}  // namespace copool::test
