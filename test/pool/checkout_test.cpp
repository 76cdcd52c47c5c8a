#include "pool/fake_server.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/experimental/awaitable_operators.hpp>
#include <boost/asio/strand.hpp>
#include <thread>

namespace copool::test {
namespace {

static_assert(Poolable<Plain> && !Poolable<int>);

using Checkout = PoolTest;

TEST_F(Checkout, ReusesAConnectionAndCountsIt) {
  const auto pool = make();
  EXPECT_EQ(server.connects, 0);
  auto first = lease(pool);
  EXPECT_EQ(pool.metrics().in_use, 1);
  advance(3s);
  first.release();
  EXPECT_FALSE(first);
  EXPECT_EQ(lease(pool)->id, 1);

  const PoolMetrics metrics = pool.metrics();
  EXPECT_EQ(metrics.total, 1);
  EXPECT_EQ(metrics.idle, 1);
  EXPECT_EQ(metrics.total_checkouts, 2);
  EXPECT_EQ(metrics.hold_time.sum, 3s);
  EXPECT_EQ(log.text(), "");
}

TEST_F(Checkout, ServesWaitersInOrderAndLetsNobodyBarge) {
  const auto pool = make({.max_size = 1});
  auto held = lease(pool);
  auto first = start(pool.get());
  auto second = start(pool.get());
  EXPECT_EQ(pool.metrics().waiters, 2);

  advance(1s);
  held.release();
  EXPECT_EQ(pool.metrics().idle, 0);
  auto late = start(pool.get());
  held = value(first.get());
  EXPECT_FALSE(second.done());
  held.release();
  held = value(second.get());
  EXPECT_FALSE(late.done());
  EXPECT_EQ(pool.metrics().wait_time.sum, 2s);
}

TEST_F(Checkout, TimesOutEachWaiterAtItsOwnDeadline) {
  const auto pool = make({.max_size = 1, .name = "cache"});
  const auto held = lease(pool);
  auto patient = start(pool.get({.checkout_timeout = no_timeout}));
  auto usual = start(pool.get());
  auto hasty = start(pool.get({.checkout_timeout = 1s}));

  advance(1s);
  EXPECT_TRUE(fails(hasty.get(), DbError::Timeout,
                    "cache: the checkout timed out after 1 s with 1 of 1 connection(s) in use"));
  advance(3999ms);
  EXPECT_FALSE(usual.done());
  advance(1ms);
  EXPECT_TRUE(fails(usual.get(), DbError::Timeout));
  EXPECT_FALSE(patient.done());
  EXPECT_EQ(pool.metrics().total_timeouts, 2);
}

TEST_F(Checkout, WithAZeroTimeoutDoesNotWaitButStillGrowsThePool) {
  const auto pool = make();
  EXPECT_TRUE(fails(await(pool.get({.checkout_timeout = 0s})), DbError::Timeout));
  EXPECT_TRUE(ok(await(pool.get({.checkout_timeout = 0s}))));
}

TEST_F(Checkout, TakesANegativeTimeoutForZero) {
  const auto pool = make({.max_size = 1});
  lease(pool).release();
  const auto held = await(pool.get({.checkout_timeout = -1s}));
  EXPECT_TRUE(held.has_value());
  EXPECT_TRUE(fails(await(pool.get({.checkout_timeout = Duration::min()})), DbError::Timeout));
}

TEST_F(Checkout, RefusesAWaiterPastMaxWaiters) {
  const auto pool = make({.max_size = 1, .max_waiters = 1});
  const auto held = lease(pool);
  auto waiter = start(pool.get());
  EXPECT_TRUE(fails(await(pool.get()), DbError::Overloaded, "max_waiters"));
  EXPECT_FALSE(waiter.done());
  EXPECT_TRUE(ok(await(make({.max_waiters = 0}).get())));
}

TEST_F(Checkout, AReleaseAndACancellationInOneTickServeTheSecondWaiter) {
  for (const bool release_first : {true, false}) {
    const auto pool = make({.max_size = 1});
    auto held = lease(pool);
    auto first = start(pool.get());
    auto second = start(pool.get());
    asio::post(io, [&] {
      if (release_first) held.release();
      first.cancel();
      held.release();
    });
    EXPECT_TRUE(release_first ? ok(first.get()) : fails(first.get(), DbError::Cancelled));
    EXPECT_TRUE(ok(second.get()));
  }
}

TEST_F(Checkout, LeavesTheQueueWhenItLosesARace) {
  using namespace asio::experimental::awaitable_operators;
  const auto pool = make({.max_size = 1});
  const auto held = lease(pool);
  asio::steady_timer timer(io, 0s);
  EXPECT_EQ(await(pool.get() || timer.async_wait(asio::use_awaitable)).index(), 1);
  EXPECT_EQ(pool.metrics().waiters, 0);
}

TEST_F(Checkout, CompletesOnTheCallersExecutorAfterAReleaseElsewhere) {
  const auto pool = make({.max_size = 1});
  auto held = lease(pool);
  asio::io_context other;
  const auto strand = asio::make_strand(other);
  bool served = false;
  asio::co_spawn(strand, pool.get(), [&](const std::exception_ptr&, Result<Lease<Plain>> got) {
    served = got && strand.running_in_this_thread();
  });
  other.poll();
  std::thread([&] { held.release(); }).join();
  other.run();
  EXPECT_TRUE(served);
}

asio::awaitable<int> spin_until(Pool<Plain> pool, const bool& interrupted) {
  int checkouts = 0;
  for (; !interrupted && checkouts < 1000; ++checkouts) {
    const auto lease = co_await pool.get();
  }
  co_return checkouts;
}

TEST_F(Checkout, InALoopLetsOtherHandlersRun) {
  bool interrupted = false;
  const auto interrupt = [&](Plain&) { asio::post(io, [&] { interrupted = true; }); };
  const auto pool = make<Plain>({}, {.on_checkin = interrupt});
  EXPECT_LT(await(spin_until(pool, interrupted)), 100);
}

TEST_F(Checkout, GivesTheErrorOfAFailedConnect) {
  const auto pool = make({.max_size = 1});
  server.to_connect = Reply::Fail;
  EXPECT_TRUE(fails(await(pool.get()), DbError::Acquire, "connection refused"));
  server.to_connect = Reply::Throw;
  const auto thrown = await(pool.get());
  ASSERT_TRUE(fails(thrown, DbError::Acquire, "the wire melted"));
  EXPECT_TRUE(thrown.error().exception());
  server.to_connect = Reply::Succeed;
  EXPECT_TRUE(ok(await(pool.get())));
}

TEST_F(Checkout, ASilentServerHoldsUpOnlyItsOwnCallerUntilTheDeadline) {
  const auto pool = make({.max_size = 2});
  server.to_connect = Reply::Hang;
  auto stuck = start(pool.get());
  server.to_connect = Reply::Succeed;
  const auto other = lease(pool);
  advance(5s);
  EXPECT_TRUE(fails(stuck.get(), DbError::Timeout, "while connecting"));
  EXPECT_TRUE(ok(await(pool.get()))) << "the silent connect must give up its place";
}

TEST_F(Checkout, AConnectOutlivesItsCallerAndServesTheNext) {
  const auto pool = make({.max_size = 1});
  server.to_connect = Reply::Hang;
  auto first = start(pool.get());
  auto second = start(pool.get());
  first.cancel();
  EXPECT_TRUE(fails(first.get(), DbError::Cancelled));
  server.answer();
  EXPECT_EQ(value(second.get())->id, 1);
}

TEST_F(Checkout, TakesAReleasedConnectionRatherThanWaitForItsConnect) {
  const auto pool = make();
  auto held = lease(pool);
  server.to_connect = Reply::Hang;
  auto waiter = start(pool.get());
  held.release();
  EXPECT_EQ(value(waiter.get())->id, 1);
}

TEST_F(Checkout, SkipsIdleConnectionsThatBrokeUnlessToldNotToTest) {
  const auto pool = make({.max_size = 3});
  const auto trusting = make({.test_on_checkout = false});
  value(await(pool.warm_up(3)));
  value(await(trusting.warm_up(1)));
  server.broken_up_to = 4;
  EXPECT_EQ(lease(pool)->id, 5);
  EXPECT_EQ(pool.metrics().total_destroyed, 3);
  EXPECT_EQ(lease(trusting)->id, 4);
}

TEST_F(Checkout, NamesAnOptionThatMakesNoSense) {
  const auto refusal = [&](const PoolOptions& options) { return await(make(options).get()); };
  EXPECT_TRUE(fails(refusal({.max_size = 0}), DbError::Other, "max_size"));
  EXPECT_TRUE(fails(refusal({.min_idle = 11}), DbError::Other, "min_idle"));
  EXPECT_TRUE(fails(refusal({.checkout_timeout = -1s}), DbError::Other, "checkout_timeout"));
  EXPECT_TRUE(fails(refusal({.maintenance_interval = 0s}), DbError::Other, "maintenance_interval"));
}

TEST_F(Checkout, StopsConnectingWhileItsBreakerIsOpen) {
  const CircuitBreaker breaker(io.get_executor(), {.failure_threshold = 2, .logger = log.logger()});
  const auto pool = make({.breaker = breaker});
  server.to_connect = Reply::Hang;
  auto silent = start(pool.get());
  advance(5s);
  server.to_connect = Reply::Fail;
  EXPECT_TRUE(fails(await(pool.get()), DbError::Acquire));
  EXPECT_TRUE(fails(await(pool.get()), DbError::Acquire, "circuit is open after: connection ref"));
  EXPECT_EQ(server.connects, 2);

  server.to_connect = Reply::Succeed;
  advance(30s);
  EXPECT_TRUE(ok(await(pool.get())));
  EXPECT_EQ(breaker.state(), CircuitBreaker::State::Closed);
}

}  // namespace
}  // namespace copool::test
