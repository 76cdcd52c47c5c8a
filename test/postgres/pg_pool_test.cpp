#include "postgres/pg_fixture.hpp"

#include <copool/observe/registry.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>

namespace copool::test {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

using PgLifecycle = PgTest;

TEST_F(PgLifecycle, IsClosedUntilOpenedAndCanOpenAgain) {
  pool = make({.min_idle = 2, .name = "orders"});
  EXPECT_TRUE(fails(read(script("SELECT 1")), DbError::Closed, "orders"));
  EXPECT_TRUE(ok(await(pool.close())));
  for (int round = 0; round < 2; ++round) {
    value(await(pool.open()));
    EXPECT_TRUE(fails(await(pool.open()), DbError::Interact, "already open"));
    EXPECT_EQ(pool.metrics().primary.idle, 2);
    EXPECT_EQ(ask("current_setting('application_name')"), "orders");
    value(await(pool.close()));
    EXPECT_EQ(pool.metrics().primary.total, 0);
    EXPECT_TRUE(fails(write(script("SELECT 1")), DbError::Closed));
  }
  EXPECT_EQ(log.text(), "");
}

TEST_F(PgLifecycle, NamesAnOptionThatMakesNoSense) {
  const auto opening = [&](const PgPoolOptions& options) { return await(make(options).open()); };
  EXPECT_TRUE(fails(opening({.primary = " "}), DbError::Other, "primary"));
  EXPECT_TRUE(fails(opening({.replicas = {replica, "hots=x"}}), DbError::Other, "replicas[1]"));
  EXPECT_TRUE(fails(opening({.max_size = 0}), DbError::Other, "max_size"));
  EXPECT_TRUE(fails(opening({.run_timeout = -1s}), DbError::Other, "run_timeout"));
  EXPECT_TRUE(fails(opening({.primary = replica}), DbError::Acquire, "hot standby"));
}

TEST_F(PgLifecycle, TakesACallsNegativeTimeoutForZero) {
  pool = open({});
  EXPECT_TRUE(ok(read(script("SELECT 1"), {.checkout_timeout = Duration::min()})));
  EXPECT_TRUE(fails(read(script("SELECT 1"), {.timeout = -1s}), DbError::Timeout, "of 0 ms"));
}

static_assert(!std::is_move_constructible_v<PgConnection>, "a closure could take it from the pool");

TEST_F(PgLifecycle, StaysUsableWhenMovedFrom) {
  // NOLINTNEXTLINE(performance-move-const-arg): that it copies is the point
  std::ignore = PgPool(std::move(pool));
  EXPECT_TRUE(ok(read(script("SELECT 1"))));
}

TEST_F(PgLifecycle, KeepsPasswordsOutOfErrorsAndLogs) {
  admin("DROP ROLE IF EXISTS guarded; CREATE ROLE guarded LOGIN PASSWORD 'right'");
  value(await(make({.primary = primary + " user=guarded password=right"}).open()));

  const std::string here = "?host=" + from_cluster("COPOOL_PG_DIR");
  for (const std::string& text :
       {primary + " user=guarded password=hunter2", primary + " password=a hunter2",
        primary + " password=a hunter2=b", primary + " user= password=hunter2",
        "postgres://guarded:hunter2%zz@/postgres" + here,
        "postgres://guarded:hunter2@[/postgres" + here,
        "postgres://guarded:a@hunter2@/postgres" + here,
        "postgres://guarded:hunter2/a?b@/postgres" + here,
        "postgres://guarded:1/hunter2@/postgres" + here,
        "postgre://guarded:hunter2@/postgres" + here}) {
    const auto opened = await(make({.primary = text}).open());
    ASSERT_FALSE(opened) << text;
    EXPECT_THAT(opened.error().message(), Not(HasSubstr("hunter2")));
  }
  EXPECT_THAT(log.text(), HasSubstr("password authentication failed"));
  EXPECT_THAT(log.text(), Not(HasSubstr("hunter2")));
}

TEST_F(PgLifecycle, CloseFailsQueuedCallsAndLetsRunningOnesFinish) {
  Latch proceed;
  auto running = start_write(
      [&](PgConnection& db) {
        proceed.wait();
        db.execute("INSERT INTO t VALUES (1)");
      },
      {.timeout = no_timeout});
  auto queued = start_write(script("INSERT INTO t VALUES (2)"));
  auto closing = start(pool.close());
  EXPECT_TRUE(fails(queued.get(), DbError::Closed));
  advance(29s);
  EXPECT_FALSE(closing.done());
  advance(1s);
  EXPECT_TRUE(fails(closing.get(), DbError::Timeout));

  auto again = start(pool.close());
  proceed.open();
  EXPECT_TRUE(ok(again.get()));
  EXPECT_TRUE(ok(running.get()));
  EXPECT_EQ(ids(), "1");
}

TEST_F(PgLifecycle, SurvivesItsContextInEitherOrder) {
  for (const bool context_first : {true, false}) {
    std::optional<asio::io_context> context(std::in_place);
    std::optional<PgPool> doomed(std::in_place, context->get_executor(),
                                 PgPoolOptions{.primary = primary, .max_size = 1});
    value(Task(*context, doomed->open()).get());
    const Closure slow = script("INSERT INTO t VALUES (1); SELECT pg_sleep(600)");
    for (int i = 0; i < 2; ++i) asio::co_spawn(*context, doomed->try_write(slow), asio::detached);
    context->restart();
    context->poll();
    await_sessions("PgSleep", 1);

    if (context_first) {
      context.reset();
      EXPECT_TRUE(fails(await(doomed->try_write(slow)), DbError::Closed));
    }
    doomed.reset();
    context.reset();
    await_sessions("PgSleep", 0);
    EXPECT_EQ(ids(), "");
  }
}

TEST_F(PgTest, ACallInsideAClosureIsADoubleCheckoutThatAPoolOfOneRefuses) {
  const PgPool one = open({.max_size = 1, .name = "one"});
  RequestScope scope("GET /nested");
  const Closure inner = [](PgConnection&) {};
  std::optional<asio::awaitable<Result<void>>> nested;
  const Closure outer = [&](PgConnection&) {
    nested.emplace(one.try_read(inner, {.scope = &scope}));
  };
  value(await(one.try_write(outer, {.scope = &scope})));
  EXPECT_TRUE(fails(await(std::move(*nested)), DbError::Interact, "GET /nested asks for one"));
  EXPECT_TRUE(Registry::routes().at(0).double_checkout);
  EXPECT_EQ(Registry::inventory().pools.back().kind, PoolInfo::Kind::Postgres);
}

}  // namespace
}  // namespace copool::test
