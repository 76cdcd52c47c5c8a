#include "sqlite/db_test.hpp"

#include <boost/asio/any_completion_executor.hpp>
#include <boost/asio/bind_executor.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/deferred.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/strand.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/asio/use_future.hpp>
#include <latch>
#include <thread>

namespace copool::test {
namespace {

using ::testing::ElementsAre;

using ExecutorTest = DbTest;
const std::function<void(Connection&)> no_work = [](Connection&) {};

std::size_t thread_count() { return names_in("/proc/self/task").size(); }

TEST_F(ExecutorTest, EvenARefusalCompletesOutsideTheInitiatingCall) {
  std::optional<Result<void>> result;
  asio::post(io, [&] {
    pool.async_read(no_work, [&](Result<void> given) { result = std::move(given); });
    EXPECT_FALSE(result);
  });
  io.run();
  EXPECT_TRUE(fails(result.value(), DbError::Closed));
  EXPECT_THAT(names_in(dir.path()), ElementsAre());
}

TEST_F(ExecutorTest, ADeferredCallOwnsItsClosureAndWaitsToBeStarted) {
  open();
  const Closure closure = insert(1);
  auto deferred = DbPool(pool).async_write(closure, {.timeout = 1s}, asio::deferred);
  EXPECT_EQ(rows(), "");
  EXPECT_TRUE(ok(await(deferred(asio::use_awaitable))));
  EXPECT_TRUE(ok(await(std::move(deferred)(asio::use_awaitable))));
  EXPECT_EQ(rows(), "1,1");
}

TEST_F(ExecutorTest, AHandlerWhoseExecutorHasNoContextRunsOnIt) {
  open();
  asio::thread_pool threads(1);
  std::atomic<bool> ran_there = false;
  const asio::any_completion_executor there = threads.get_executor();
  pool.async_read(no_work, asio::bind_executor(there, [&](const Result<void>& result) {
                    ran_there = result && threads.get_executor().running_in_this_thread();
                  }));
  run_until([&] { return ran_there.load(); });
  threads.join();
}

TEST_F(ExecutorTest, ACallbackMayHaveAMoveOnlyClosure) {
  open();
  int answer = 0;
  pool.async_read([number = std::make_unique<int>(6)](Connection&) { return *number; },
                  [&](Result<int> result) { answer = value(result); });
  run_until([&] { return answer != 0; });
  EXPECT_EQ(answer, 6);
}

TEST_F(ExecutorTest, AHandlerThatThrowsDoesNotLoseTheOthers) {
  int completed = 0;
  for (int i = 0; i < 3; ++i) {
    pool.async_read(no_work, [&](const Result<void>&) {
      if (++completed == 1) throw std::logic_error("from a handler");
    });
  }
  EXPECT_THROW(io.run(), std::logic_error);
  io.run();
  EXPECT_EQ(completed, 3);
}

TEST_F(ExecutorTest, CompletionsThatArriveTogetherSpreadOverTheLoopsThreads) {
  std::latch together(3);
  for (int i = 0; i < 3; ++i) {
    pool.async_read(no_work, [&](const Result<void>&) { together.arrive_and_wait(); });
  }
  std::array<std::jthread, 3> threads;
  for (std::jthread& thread : threads) thread = std::jthread([&] { io.run(); });
  for (std::jthread& thread : threads) thread.join();
  EXPECT_TRUE(together.try_wait());
}

asio::awaitable<void> work_on(DbPool pool, std::function<bool()> at_home, std::atomic<int>& done) {
  const std::function<void(Connection&)> add = [&](Connection& db) {
    EXPECT_FALSE(at_home());
    db.execute("INSERT INTO t VALUES (1)");
  };
  for (int i = 0; i < 25; ++i) {
    const Result<void> written = co_await pool.try_write(add);
    EXPECT_TRUE(written && at_home());
    const Result<void> read = co_await pool.try_read(no_work);
    EXPECT_TRUE(read && at_home());
  }
  ++done;
}

TEST_F(ExecutorTest, EachCallerResumesOnItsOwnExecutor) {
  open();
  asio::io_context other;
  asio::thread_pool threads(1);
  std::atomic<int> done = 0;
  const auto spawn_on = [&](auto executor) {
    const auto at_home = [executor] { return executor.running_in_this_thread(); };
    asio::co_spawn(asio::any_io_executor(executor), work_on(pool, at_home, done), asio::detached);
  };
  for (int i = 0; i < 4; ++i) {
    spawn_on(io.get_executor());
    spawn_on(other.get_executor());
    spawn_on(asio::make_strand(other));
    spawn_on(threads.get_executor());
  }
  const std::array<std::jthread, 2> runners{std::jthread([&] { other.run(); }),
                                            std::jthread([&] { other.run(); })};
  run_until([&] { return done == 16; });
  EXPECT_EQ(ask("SELECT count(*) FROM t"), "400");
}

TEST_F(ExecutorTest, AnOpenPoolKeepsRunGoingUntilItsLastHandleAndCallAreGone) {
  open();
  poll();
  EXPECT_FALSE(io.stopped());

  bool written = false;
  pool.async_write(insert(1), [&](const Result<void>& result) { written = result.has_value(); });
  pool = DbPool(io.get_executor());
  io.run();
  EXPECT_TRUE(written);
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db"));
}

TEST_F(ExecutorTest, ManyPoolsShareOneBlockingThreadAndStartNoOther) {
  asio::thread_pool threads(1);
  options.blocking_executor = threads.get_executor();
  const std::size_t before = thread_count();
  std::vector<DbPool> pools;
  std::vector<Task<Result<void>>> calls;
  const Closure create = sql("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES (1)");
  for (int i = 0; i < 10; ++i) {
    DbPool& each = pools.emplace_back(io.get_executor(), options);
    calls.push_back(start(each.open(dir / std::to_string(i))));
    for (int j = 0; j < 5; ++j) {
      calls.push_back(start(each.try_write(create)));
      calls.push_back(start(each.try_read(no_work)));
    }
  }
  for (auto& call : calls) EXPECT_TRUE(ok(call.get()));
  EXPECT_LE(thread_count(), before);
}

TEST_F(ExecutorTest, APoolClosesWhenItsBlockingExecutorIsDestroyed) {
  std::optional<asio::thread_pool> threads(1);
  options.blocking_executor = threads->get_executor();
  open();
  threads->stop();
  threads->join();
  auto stranded = start_write(insert(1));
  threads.reset();
  EXPECT_TRUE(fails(stranded.get(), DbError::Closed));
  EXPECT_TRUE(fails(await(pool.open(file)), DbError::Closed));
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db"));
}

TEST_F(ExecutorTest, DestroyingTheContextFreesAClosureThatBlocksOnANestedCall) {
  std::optional<asio::io_context> context(std::in_place);
  DbPool doomed(context->get_executor());
  value(Task(*context, doomed.open(file)).get());
  Latch asked;
  doomed.async_write(
      [&](Connection&) {
        auto nested = doomed.async_read(no_work, asio::use_future);
        asked.open();
        const Result<void> result = nested.get();
        EXPECT_TRUE(result || fails(result, DbError::Closed));
      },
      [](const Result<void>&) { ADD_FAILURE() << "the context never runs again"; });
  asked.wait();
  context.reset();
}

/// Writes until it is stopped, using its own frame all the while.
asio::awaitable<void> write_from_frame(DbPool pool, Latch& running, std::shared_ptr<int> token) {
  const auto in_frame = std::make_unique<int>(1);
  std::ignore = co_await pool.try_write([&](Connection& db) {
    db.execute("CREATE TABLE lost(x)");
    running.open();
    while (true) db.execute("SELECT ?", *in_frame + *token);
  });
  ADD_FAILURE() << "a coroutine resumed on a context that is being destroyed";
}

enum class Doomed : std::uint8_t { PoolFirst, ContextFirst, OnlyTheCallersContext };
class ShutdownTest : public DbTest, public ::testing::WithParamInterface<Doomed> {};

TEST_P(ShutdownTest, WithOneCallRunningAndOneQueuedNothingLeaksOrHangs) {
  for (const bool on_strand : {false, true}) {
    auto context = std::make_unique<asio::io_context>();
    asio::any_io_executor executor =
        on_strand ? asio::any_io_executor(asio::make_strand(*context)) : context->get_executor();
    asio::io_context& home = GetParam() == Doomed::OnlyTheCallersContext ? io : *context;
    std::optional<DbPool> doomed(home.get_executor());
    value(Task(home, doomed->open(file)).get());

    Latch running;
    const auto token = std::make_shared<int>(0);
    for (int i = 0; i < 2; ++i) {
      asio::co_spawn(executor, write_from_frame(*doomed, running, token), asio::detached);
    }
    executor = nullptr;  // a strand must not outlive its context
    test::run_until(*context,
                    [&] { return running.is_open() && doomed->metrics().writer.waiters == 1; });
    context->stop();

    if (GetParam() == Doomed::PoolFirst) doomed.reset();
    context.reset();
    EXPECT_EQ(token.use_count(), 1) << "both frames are gone";
    if (doomed) {
      const Result<void> later = await(doomed->try_write(no_work));
      EXPECT_EQ(later.has_value(), GetParam() == Doomed::OnlyTheCallersContext);
      value(await(doomed->close()));
    }
    EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db"));
    EXPECT_EQ(Outsider(file).run("SELECT count(*) FROM sqlite_schema"), "0");
  }
}

INSTANTIATE_TEST_SUITE_P(, ShutdownTest,
                         ::testing::Values(Doomed::PoolFirst, Doomed::ContextFirst,
                                           Doomed::OnlyTheCallersContext));

}  // namespace
}  // namespace copool::test
