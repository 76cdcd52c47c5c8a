#include "postgres/pg_fixture.hpp"

#include <copool/observe/registry.hpp>

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/deferred.hpp>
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
  EXPECT_TRUE(fails(opening({.primary = "host"}), DbError::Other, "primary"));
  EXPECT_TRUE(fails(opening({.replicas = {replica, "hots=x"}}), DbError::Other, "replicas[1]"));
  EXPECT_TRUE(fails(opening({.max_size = 0}), DbError::Other, "max_size"));
  EXPECT_TRUE(fails(opening({.run_timeout = -1s}), DbError::Other, "run_timeout"));
  EXPECT_TRUE(fails(opening({.commit_timeout = 0s}), DbError::Other, "commit_timeout"));
  EXPECT_TRUE(fails(opening({.max_replica_lag = 0s}), DbError::Other, "max_replica_lag"));
  EXPECT_TRUE(fails(opening({.slow_call = -1s}), DbError::Other, "slow_call"));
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

TEST_F(PgLifecycle, WarmsUpEachServerThatAnswers) {
  pool = make({.replicas = {replica, replica + " port=6003"}, .max_size = 3, .min_idle = 0});
  EXPECT_TRUE(fails(await(pool.warm_up(2)), DbError::Closed));
  value(await(pool.open()));
  EXPECT_EQ(value(await(pool.warm_up(9))), 5);
  EXPECT_EQ(pool.metrics().primary.idle, 3);
  EXPECT_EQ(pool.metrics().replicas.at(0).idle, 3);
  EXPECT_THAT(log.text(), HasSubstr("replica 2: could not connect"));
}

using PgCalls = PgTest;

TEST_F(PgCalls, TakeAnyCompletionToken) {
  std::vector<Result<void>> results;
  const auto keep = [&](Result<void> result) { results.push_back(std::move(result)); };
  const Closure insert = script("INSERT INTO t SELECT count(*) + 1 FROM t");
  auto twice = pool.async_write(insert, asio::deferred);
  twice(keep);
  twice(keep);
  pool.async_read(insert, keep);
  asio::cancellation_signal signal;
  pool.async_write(script("SELECT pg_sleep(600)"), {.timeout = no_timeout},
                   asio::bind_cancellation_slot(signal.slot(), keep));
  EXPECT_TRUE(results.empty());
  await_sessions("PgSleep", 1);
  signal.emit(asio::cancellation_type::terminal);
  run_until([&] { return results.size() == 4; });

  EXPECT_EQ(ids(), "1,2");
  EXPECT_EQ(std::ranges::count_if(results, [](const auto& one) { return one.has_value(); }), 2);
  EXPECT_TRUE(fails(results.back(), DbError::Cancelled));
  EXPECT_EQ(pool.get_executor(), asio::any_io_executor(io.get_executor()));
}

TEST_F(PgCalls, ReadLogsAnErrorAndGivesNothing) {
  int divisor = 2;
  const auto divide = [&](PgConnection& db) { return db.query_one<int>("SELECT 6 / $1", divisor); };
  EXPECT_EQ(await(pool.read(divide)), 3);
  divisor = 0;
  EXPECT_EQ(await(pool.read(divide)), std::nullopt);
  EXPECT_THAT(log.text(), HasSubstr("division by zero"));
  const auto discard = [&](PgConnection& db) { divide(db); };
  EXPECT_FALSE(await(pool.read(discard)));
  divisor = 1;
  EXPECT_TRUE(await(pool.read(discard)));
}

TEST_F(PgCalls, ThatAreSlowAreLoggedWithTheirPlace) {
  const auto lasting = [&](Duration time) -> Closure {
    return [this, time](PgConnection&) { clock->advance(time); };
  };
  const Closure quick = lasting(500ms);
  const Closure slow = lasting(501ms);
  value(await(pool.try_write(quick)));
  EXPECT_EQ(log.text(), "");
  value(await(pool.try_write(slow)));
  const int line = __LINE__ - 1;
  EXPECT_THAT(log.text(), HasSubstr("slow write: 501 ms at "));
  EXPECT_THAT(log.text(), HasSubstr(fmt::format("pg_pool_test.cpp:{}", line)));
}

}  // namespace
}  // namespace copool::test
