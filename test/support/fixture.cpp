#include "support/fixture.hpp"

#include "core/async/completion_queue.hpp"

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <cstdlib>
#include <iostream>

namespace copool::test {

void poll_ready(asio::io_context& io) {
  io.restart();
  io.poll();
}

void run_until(asio::io_context& io, const std::function<bool()>& done) {
  const auto work = asio::make_work_guard(io);
  const auto give_up = std::chrono::steady_clock::now() + 1min;
  io.restart();
  while (!done()) {
    io.run_one_for(1ms);  // `done` may be waiting for another thread
    if (std::chrono::steady_clock::now() > give_up) {
      std::cerr << "The test waited a minute for something that did not happen.\n";
      std::abort();
    }
  }
}

void spawn(asio::io_context& io, asio::awaitable<void> body, std::shared_ptr<TaskState> state) {
  const auto slot = state->signal.slot();
  asio::co_spawn(io, std::move(body),
                 asio::bind_cancellation_slot(slot, [state](std::exception_ptr exception) {
                   state->exception = std::move(exception);
                   state->done = true;
                 }));
  poll_ready(io);
}

LoopTest::LoopTest() { detail::CompletionQueue::of(io.get_executor()).set_clock(clock); }

void LoopTest::poll() { poll_ready(io); }

void LoopTest::advance(Duration by) {
  clock->advance(by);
  poll();
}

::testing::AssertionResult is_error(const DbError* error, DbError::Kind kind,
                                    std::string_view text) {
  if (error == nullptr) return ::testing::AssertionFailure() << "it succeeded";
  if (error->kind() != kind || !error->message().contains(text)) {
    return ::testing::AssertionFailure() << "it gave " << *error;
  }
  return ::testing::AssertionSuccess();
}

}  // namespace copool::test
