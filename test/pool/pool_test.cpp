#include "pool/fake_server.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/experimental/awaitable_operators.hpp>
#include <boost/asio/strand.hpp>
#include <thread>

namespace copool::test {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;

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
  EXPECT_TRUE(fails(await(make().get({.checkout_timeout = -1s})), DbError::Other, "negative"));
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

using CheckIn = PoolTest;

TEST_F(CheckIn, ReplacesADiscardedOrDirtyConnectionForTheWaiter) {
  const auto pool = make({.max_size = 1});
  auto held = lease(pool);
  auto first = start(pool.get());
  auto second = start(pool.get());
  held.discard();
  held = value(first.get());
  EXPECT_EQ(held->id, 2);
  held->unread = true;
  held = {};
  EXPECT_EQ(value(second.get())->id, 3);
  EXPECT_EQ(server.open, 1);
}

TEST_F(CheckIn, HandsOverOnlyAfterTheReset) {
  const auto pool = make<Resettable>({.max_size = 1});
  server.to_reset = Reply::Hang;
  lease(pool).release();
  auto waiter = start(pool.get());
  EXPECT_EQ(server.resets, 1);
  EXPECT_FALSE(waiter.done());
  server.answer();
  EXPECT_EQ(value(waiter.get())->id, 1);
}

TEST_F(CheckIn, ServesEveryCallerThoughEveryResetFails) {
  for (const Reply reply : {Reply::Fail, Reply::Throw}) {
    server.to_reset = reply;
    const auto pool = make<Resettable>({.max_size = 5});
    std::vector<Task<Result<Lease<Resettable>>>> callers;
    while (callers.size() < 10) callers.push_back(start(pool.get()));
    for (auto& caller : callers) EXPECT_TRUE(ok(caller.get()));
    poll();
    EXPECT_EQ(pool.metrics().total_destroyed, 10);
  }
  EXPECT_THAT(log.text(), HasSubstr("reset threw: the wire melted"));
}

TEST_F(CheckIn, GivesUpOnAResetThatHangs) {
  const auto pool = make<Resettable>({.max_size = 1});
  server.to_reset = Reply::Hang;
  lease(pool).release();
  auto waiter = start(pool.get({.checkout_timeout = no_timeout}));
  advance(5s);
  EXPECT_EQ(value(waiter.get())->id, 2);
}

TEST_F(CheckIn, RetiresAConnectionInConstantUse) {
  const auto pool = make({.max_size = 1, .checkout_timeout = no_timeout, .max_lifetime = 100s});
  auto held = lease(pool);
  int seconds = 0;
  for (; held->id == 1 && seconds <= 100; ++seconds) {
    auto next = start(pool.get());
    advance(1s);
    held.release();
    held = value(next.get());
  }
  EXPECT_GE(seconds, 90);
  EXPECT_LE(seconds, 100);
}

TEST_F(CheckIn, RunsTheHooksInOrderAndSurvivesThoseThatThrow) {
  std::vector<std::string> events;
  const auto hook = [&](const char* name) {
    return [&events, name](auto&...) {
      events.emplace_back(name);
      throw std::runtime_error("oops");
    };
  };
  const auto pool = make<Resettable>({.max_size = 1}, {hook("acquire"), hook("create"), hook("out"),
                                                       hook("in"), hook("after"), hook("destroy")});
  lease(pool).release();
  poll();
  lease(pool).discard();
  EXPECT_THAT(events, ElementsAre("acquire", "create", "out", "in", "after", "acquire", "out", "in",
                                  "destroy", "after"));
  EXPECT_THAT(log.text(), HasSubstr("the on_create hook threw: oops"));
  EXPECT_EQ(pool.metrics().total, 0);
  EXPECT_EQ(pool.metrics().hold_time.count, 2);
}

TEST_F(CheckIn, LetsAHookUseThePool) {
  Lease<Plain> other;
  const auto pool = make<Plain>({}, {.on_destroy = [&] { other.release(); }});
  other = lease(pool);
  lease(pool).discard();
  EXPECT_EQ(pool.metrics().idle, 1);
}

using Upkeep = PoolTest;

TEST_F(Upkeep, StartMakesMinIdleAndOnlyLogsAFailure) {
  server.to_connect = Reply::Fail;
  const auto pool = make({.min_idle = 2});
  await(pool.start());
  EXPECT_THAT(log.text(), HasSubstr("could not connect: Acquire: connection refused"));
  server.to_connect = Reply::Succeed;
  advance(10s);
  EXPECT_EQ(pool.metrics().idle, 2);

  const auto healthy = make({.min_idle = 3});
  await(healthy.start());
  EXPECT_EQ(healthy.metrics().idle, 3);
}

TEST_F(Upkeep, WarmUpStopsAtTheTargetOrMaxSize) {
  const auto pool = make({.max_size = 4});
  EXPECT_EQ(value(await(pool.warm_up(2))), 2);
  EXPECT_EQ(value(await(pool.warm_up(1))), 0);
  server.to_connect = Reply::Fail;
  EXPECT_TRUE(fails(await(pool.warm_up(3)), DbError::Acquire));
  server.to_connect = Reply::Hang;
  auto cancelled = start(pool.warm_up(3));
  auto silent = start(pool.warm_up(3));
  cancelled.cancel();
  EXPECT_TRUE(fails(cancelled.get(), DbError::Cancelled));
  advance(5s);
  EXPECT_TRUE(fails(silent.get(), DbError::Timeout));
  server.to_connect = Reply::Succeed;
  EXPECT_EQ(value(await(pool.warm_up(100))), 2);
}

TEST_F(Upkeep, EvictsIdleOldAndBrokenConnectionsAndRefills) {
  const auto pool = make({.max_size = 3, .max_lifetime = 100s, .idle_timeout = 60s});
  await(pool.start());
  value(await(pool.warm_up(3)));
  advance(50s);
  EXPECT_EQ(lease(pool)->id, 3);
  advance(10s);
  EXPECT_EQ(server.open, 1);
  advance(40s);
  EXPECT_EQ(lease(pool)->id, 4);
  server.broken_up_to = 4;
  advance(10s);
  EXPECT_EQ(server.connects, 5);
  EXPECT_EQ(pool.metrics().idle, 1);
}

TEST_F(Upkeep, LogsOnceWhereALeaseHeldTooLongWasTaken) {
  const auto pool = make({.leak_threshold = 2s});
  lease(pool).release();
  const auto held = await(pool.get());
  const std::string place = fmt::format("pool_test.cpp:{}", __LINE__ - 1);
  advance(2s);
  const std::string logged = log.text();
  EXPECT_THAT(logged, HasSubstr(place + " has been held for 2 s"));
  EXPECT_EQ(std::ranges::count(logged, '\n'), 1);
  advance(1h);
  EXPECT_EQ(log.text(), logged);
}

using Drain = PoolTest;

TEST_F(Drain, FailsWaitersRefusesNewCallsAndWaitsForLeases) {
  const auto pool = make({.max_size = 2});
  await(pool.start());
  auto held = lease(pool);
  server.to_connect = Reply::Hang;
  auto connecting = start(pool.get());
  auto waiting = start(pool.get());
  auto first = start(pool.drain());
  auto second = start(pool.drain());
  auto hasty = start(pool.drain(1s));

  EXPECT_TRUE(fails(connecting.get(), DbError::Closed));
  EXPECT_TRUE(fails(waiting.get(), DbError::Closed));
  EXPECT_TRUE(fails(await(pool.get()), DbError::Draining));
  EXPECT_TRUE(fails(await(pool.warm_up(1)), DbError::Draining));
  advance(1h);
  EXPECT_TRUE(fails(hasty.get(), DbError::Timeout, "1 lease(s) still held"));
  EXPECT_FALSE(first.done());

  held.release();
  EXPECT_TRUE(ok(first.get()));
  EXPECT_TRUE(ok(second.get()));
  EXPECT_TRUE(ok(await(pool.drain(0s))));
  EXPECT_EQ(server.open, 0);
  EXPECT_EQ(server.connects, 2);
}

TEST_F(Drain, HappensWhenTheLastHandleAndLeaseAreGone) {
  std::optional<Pool<Plain>> pool = make({.min_idle = 2});
  await(pool->start());
  auto lazy = pool->get();
  pool.reset();
  auto held = value(await(std::move(lazy)));
  EXPECT_EQ(server.open, 2);
  held.release();
  EXPECT_EQ(server.open, 0);
}

TEST(PoolLifetime, AnUnstartedPoolLetsRunReturn) {
  FakeServer server;
  asio::io_context io;
  const Pool<Resettable> pool(io.get_executor(), [&] { return connect_to<Resettable>(server); },
                              {.checkout_timeout = 1h});
  asio::co_spawn(io, pool.get(), asio::detached);
  io.run();
  EXPECT_EQ(pool.metrics().idle, 1);
}

TEST(PoolLifetime, PoolAndContextCanBeDestroyedInEitherOrder) {
  for (const bool context_first : {true, false}) {
    FakeServer server;
    std::optional<asio::io_context> io(std::in_place);
    std::optional<Pool<Resettable>> pool(
        std::in_place, io->get_executor(), [&] { return connect_to<Resettable>(server); },
        PoolOptions{.max_size = 3});
    auto held = value(Task(*io, pool->get()).get());
    server.to_reset = Reply::Hang;
    value(Task(*io, pool->get()).get()).release();
    server.to_connect = Reply::Hang;
    for (int i = 0; i < 2; ++i) asio::co_spawn(*io, pool->get(), asio::detached);
    io->restart();
    io->poll();
    EXPECT_EQ(pool->metrics().waiters, 2);

    if (context_first) io.reset();
    pool.reset();
    io.reset();
    held.release();
    EXPECT_EQ(server.open, 0);
  }
}

}  // namespace
}  // namespace copool::test
