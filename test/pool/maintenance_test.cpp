#include "pool/fake_server.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>

namespace copool::test {
namespace {

using ::testing::HasSubstr;

using Maintenance = PoolTest;

TEST_F(Maintenance, StartMakesMinIdleAndOnlyLogsAFailure) {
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

TEST_F(Maintenance, WarmUpStopsAtTheTargetOrMaxSize) {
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

TEST_F(Maintenance, EvictsIdleOldAndBrokenConnectionsAndRefills) {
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

TEST_F(Maintenance, LogsOnceWhereALeaseHeldTooLongWasTaken) {
  const auto pool = make({.leak_threshold = 2s});
  lease(pool).release();
  const auto held = await(pool.get());
  const std::string place = fmt::format("maintenance_test.cpp:{}", __LINE__ - 1);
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
