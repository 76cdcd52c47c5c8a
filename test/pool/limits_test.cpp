#include <copool/pool/circuit_breaker.hpp>
#include <copool/pool/semaphore.hpp>

#include "pool/fake_server.hpp"

namespace copool::test {
namespace {

using SemaphoreTest = LoopTest;

TEST_F(SemaphoreTest, AdmitsItsSizeAndTheRestInOrder) {
  const Semaphore uploads(io.get_executor(), {.size = 2});
  EXPECT_EQ(uploads.metrics().idle, 2);
  Permit one = value(await(uploads.acquire({.checkout_timeout = 0s})));
  Permit two = value(await(uploads.acquire()));
  auto third = start(uploads.acquire());
  auto fourth = start(uploads.acquire());
  EXPECT_EQ(uploads.metrics().in_use, 2);
  EXPECT_EQ(uploads.metrics().waiters, 2);

  two.release();
  two.release();
  two = value(third.get());
  EXPECT_FALSE(fourth.done());
  one = {};
  EXPECT_TRUE(ok(fourth.get()));
  EXPECT_EQ(uploads.metrics().idle, 1);
}

TEST_F(SemaphoreTest, TimesOutCancelsAndShedsLoadByName) {
  const Semaphore lock(io.get_executor(), {.max_waiters = 2, .name = "exports"});
  Permit held = value(await(lock.acquire()));
  auto late = start(lock.acquire());
  auto cancelled = start(lock.acquire());
  EXPECT_TRUE(fails(await(lock.acquire()), DbError::Overloaded, "exports"));
  cancelled.cancel();
  EXPECT_TRUE(fails(cancelled.get(), DbError::Cancelled));
  advance(5s);
  EXPECT_TRUE(fails(late.get(), DbError::Timeout, "1 of 1 permit(s) in use"));

  held.release();
  advance(1000h);
  EXPECT_TRUE(ok(await(lock.acquire())));
}

TEST_F(SemaphoreTest, RefusesASizeOfZero) {
  const Semaphore none(io.get_executor(), {.size = 0});
  EXPECT_TRUE(fails(await(none.acquire()), DbError::Other, "option size must be at least 1"));
}

class BreakerTest : public PoolTest {
 protected:
  using enum CircuitBreaker::State;

  Task<Result<Plain>> call(Reply reply) {
    server.to_connect = reply;
    return start(breaker.call(connect_to<Plain>(server)));
  }
  void fail(int times) {
    for (int i = 0; i < times; ++i) EXPECT_FALSE(call(i % 2 ? Reply::Throw : Reply::Fail).get());
  }

  CircuitBreaker breaker{io.get_executor(), {.logger = log.logger()}};
};

TEST_F(BreakerTest, OpensAfterFiveFailuresInARow) {
  fail(4);
  EXPECT_TRUE(ok(call(Reply::Succeed).get()));
  fail(4);
  EXPECT_EQ(breaker.state(), Closed);
  fail(1);
  EXPECT_EQ(breaker.state(), Open);
  EXPECT_TRUE(fails(call(Reply::Succeed).get(), DbError::Acquire, "the circuit is open"));
  EXPECT_EQ(server.connects, 10);
  EXPECT_THAT(log.text(), ::testing::HasSubstr("open for 30 s"));
}

TEST_F(BreakerTest, LetsOneProbeDecide) {
  fail(5);
  advance(30s);
  EXPECT_EQ(breaker.state(), HalfOpen);
  fail(1);
  advance(29s);
  EXPECT_EQ(breaker.state(), Open);
  advance(1s);

  auto probe = call(Reply::Hang);
  EXPECT_TRUE(fails(call(Reply::Succeed).get(), DbError::Acquire, "the circuit is open"));
  server.answer();
  EXPECT_TRUE(ok(probe.get()));
  fail(4);
  EXPECT_EQ(breaker.state(), Closed);
}

TEST_F(BreakerTest, ACancelledProbeMakesWayForAnother) {
  fail(5);
  advance(30s);
  auto probe = call(Reply::Hang);
  probe.cancel();
  EXPECT_FALSE(probe.get());
  EXPECT_TRUE(ok(call(Reply::Succeed).get()));
}

TEST_F(BreakerTest, ASlowSuccessFromBeforeItOpenedDoesNotCloseIt) {
  auto slow = call(Reply::Hang);
  fail(5);
  server.answer();
  EXPECT_TRUE(ok(slow.get()));
  EXPECT_EQ(breaker.state(), Open);
}

TEST_F(BreakerTest, GuardsAnyAwaitable) {
  EXPECT_TRUE(value(await(breaker.call(server.reply(Reply::Succeed)))));
  EXPECT_TRUE(fails(await(breaker.call(server.reply(Reply::Throw))), DbError::Interact, "melted"));
  asio::steady_timer timer(io, 0s);
  EXPECT_TRUE(ok(await(breaker.call(timer.async_wait(asio::use_awaitable)))));
  timer.expires_after(1h);
  auto waiting = start(breaker.call(timer.async_wait(asio::use_awaitable)));
  waiting.cancel();
  EXPECT_TRUE(fails(waiting.get(), DbError::Cancelled));
}

TEST_F(BreakerTest, CountsOnlyWhatTheUserCallsAFailure) {
  const auto thrown = [](const DbError& error) { return error.kind() == DbError::Interact; };
  breaker = CircuitBreaker(io.get_executor(),
                           {.failure_threshold = 1, .is_failure = thrown, .logger = log.logger()});
  fail(1);
  EXPECT_EQ(breaker.state(), Closed);
  fail(2);
  EXPECT_EQ(breaker.state(), Open);

  breaker = CircuitBreaker(io.get_executor(), {.failure_threshold = 0});
  EXPECT_TRUE(fails(call(Reply::Succeed).get(), DbError::Other, "failure_threshold"));
}

}  // namespace
}  // namespace copool::test
