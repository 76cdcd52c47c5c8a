#include "sqlite/db_test.hpp"

#include <boost/asio/experimental/awaitable_operators.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <random>

namespace copool::test {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;

class DeadlineTest : public DbTest {
 protected:
  /// Inserts a row, then runs until it is stopped.
  Closure spin(Latch& running) {
    return [&running](Connection& db) {
      insert(1)(db);
      running.open();
      db.execute(endless);
    };
  }
  void expect_only_the_next_write() {
    value(write(insert(2)));
    EXPECT_EQ(rows(), "2");
  }
  const Closure never_runs = [](Connection&) { ADD_FAILURE() << "the closure ran"; };
};

TEST_F(DeadlineTest, CallsStartInArrivalOrder) {
  options.readers = 1;
  open();
  Hold hold;
  auto blocker = hold_reader(hold);
  std::vector<int> order;
  std::vector<Task<Result<void>>> calls;
  for (int i = 0; i < 4; ++i) {
    calls.push_back(start_write(insert(i)));
    calls.push_back(start_read([&order, i](Connection&) { order.push_back(i); }));
  }
  EXPECT_EQ(pool.metrics().readers.waiters, 4U);
  hold.release.open();
  for (auto& call : calls) value(call.get());
  EXPECT_THAT(order, ElementsAre(0, 1, 2, 3));
  EXPECT_EQ(rows(), "0,1,2,3");
}

TEST_F(DeadlineTest, ASlowReadHoldsOneReaderAndNothingElse) {
  open();
  // A run of quick reads makes the pool keep to one reader, which is the hard case.
  std::vector<Task<Result<void>>> calls;
  calls.reserve(400);
  Hold hold;
  for (int i = 0; i < 400; ++i) {
    calls.push_back(start_read([&hold, i](Connection&) {
      if (i == 300) hold.here();
    }));
  }
  for (std::size_t i = 0; i < calls.size(); ++i) {
    if (i != 300) value(calls[i].get());
  }
  value(write(insert(1)));
  EXPECT_EQ(rows(), "1");
  hold.release.open();
  value(calls[300].get());
}

TEST_F(DeadlineTest, AQueuedCallLeavesAtItsOwnCheckoutDeadline) {
  open();
  Hold hold;
  auto blocker = hold_writer(hold, {.timeout = no_timeout});
  auto usual = start_write(never_runs);
  auto hasty = start_write(never_runs, {.checkout_timeout = 2s});
  auto patient = start_write(insert(1), {.checkout_timeout = no_timeout});

  advance(2s);
  EXPECT_TRUE(fails(hasty.get(), DbError::Timeout, "checkout timeout of 2 s"));
  advance(8s - 1ns);
  EXPECT_FALSE(usual.done());
  advance(1ns);
  EXPECT_TRUE(fails(usual.get(), DbError::Timeout, "waited for the writer of app.db"));
  advance(30min);
  EXPECT_EQ(pool.metrics().writer.waiters, 1U);
  EXPECT_EQ(pool.metrics().writer.total_timeouts, 2U);
  hold.release.open();
  EXPECT_TRUE(ok(patient.get()));
}

TEST_F(DeadlineTest, AZeroCheckoutTimeoutRunsOnlyIfItNeedNotWait) {
  open();
  EXPECT_TRUE(ok(write(insert(1), {.checkout_timeout = 0s})));
  Hold hold;
  auto blocker = hold_writer(hold);
  EXPECT_TRUE(fails(write(never_runs, {.checkout_timeout = 0s}), DbError::Timeout, "checkout"));
  EXPECT_TRUE(fails(write(never_runs, {.checkout_timeout = -1s}), DbError::Timeout, "checkout"));
  hold.release.open();
  value(blocker.get());
}

TEST_F(DeadlineTest, PastMaxWaitersACallIsOverloadedAtOnce) {
  options.max_waiters = 1;
  open();
  Hold hold;
  auto blocker = hold_writer(hold);
  auto waiter = start_write(insert(1));
  EXPECT_TRUE(fails(write(never_runs), DbError::Overloaded, "max_waiters"));
  EXPECT_EQ(rows(), "") << "a free reader is no wait";
  hold.release.open();
  EXPECT_TRUE(ok(waiter.get()));
}

TEST_F(DeadlineTest, TheRunTimeoutStopsAStatementAndRollsBack) {
  open();
  Latch running;
  const Closure closure = spin(running);
  auto call = start(pool.try_write_with_timeout(closure, 3s));
  running.wait();
  advance(3s);
  EXPECT_TRUE(fails(call.get(), DbError::Timeout, "run timeout of 3 s"));
  EXPECT_EQ(pool.metrics().writer.total_timeouts, 1U);
  EXPECT_THAT(log.text(), HasSubstr("slow write: 3 s at " __FILE__));
  expect_only_the_next_write();
  EXPECT_TRUE(fails(write(never_runs, {.timeout = -1s}), DbError::Timeout, "of 0 ms"));
}

TEST_F(DeadlineTest, ATimedOutCallEndsOnlyWhenItsClosureHas) {
  open();
  Hold hold;
  auto call = start_write([&](Connection& db) {
    insert(1)(db);
    hold.here();
  });
  hold.reached.wait();
  advance(options.run_timeout);
  EXPECT_FALSE(call.done());
  hold.release.open();
  EXPECT_TRUE(fails(call.get(), DbError::Timeout));
  expect_only_the_next_write();
}

TEST_F(DeadlineTest, ACancelledCallLeavesTheQueue) {
  open();
  Hold hold;
  auto blocker = hold_writer(hold);
  auto call = start_write(never_runs);
  call.cancel();
  EXPECT_TRUE(fails(call.get(), DbError::Cancelled));
  hold.release.open();
  expect_only_the_next_write();
}

TEST_F(DeadlineTest, CancellingStopsAStatementEvenIfTheClosureSwallowsIt) {
  open();
  Latch running;
  auto call = start_write([&](Connection& db) {
    EXPECT_THROW(spin(running)(db), SqlError);
    EXPECT_THROW(db.execute(endless), SqlError);
  });
  running.wait();
  call.cancel();
  EXPECT_TRUE(fails(call.get(), DbError::Cancelled));
  expect_only_the_next_write();
}

TEST_F(DeadlineTest, CancellingEndsAWaitForAnotherProcesssLock) {
  Latch beginning;
  options.busy_timeout = no_timeout;
  options.on_connect = [&](Connection& db, Role) {
    sqlite3_trace_v2(
        db.native_handle(), SQLITE_TRACE_STMT,
        [](unsigned, void* latch, void*, void* text) {
          if (std::string_view(static_cast<char*>(text)) == "BEGIN IMMEDIATE") {
            static_cast<Latch*>(latch)->open();
          }
          return 0;
        },
        &beginning);
  };
  value(try_open(file));
  Outsider outsider(file);
  outsider.run("CREATE TABLE t(x); BEGIN IMMEDIATE");

  auto call = start_write(never_runs);
  beginning.wait();
  call.cancel();
  EXPECT_TRUE(fails(call.get(), DbError::Cancelled));
  outsider.run("COMMIT");
  expect_only_the_next_write();
  value(await(pool.close()));
}

TEST_F(DeadlineTest, AnotherProcesssLockGivesBusyAfterTheBusyTimeout) {
  options.busy_timeout = 1ms;
  open();
  Outsider outsider(file);
  outsider.run("BEGIN IMMEDIATE");
  EXPECT_TRUE(fails(write(never_runs), DbError::Busy, file.native()));
}

TEST_F(DeadlineTest, OnceTheCommitStartsCancellationWaitsForItsOutcome) {
  open();
  Hold hold;
  auto call = start_write([&](Connection& db) {
    insert(1)(db);
    sqlite3_trace_v2(
        db.native_handle(), SQLITE_TRACE_STMT,
        [](unsigned, void* at, void*, void*) {
          static_cast<Hold*>(at)->here();
          return 0;
        },
        &hold);
  });
  hold.reached.wait();
  call.cancel();
  advance(options.run_timeout);
  hold.release.open();
  EXPECT_TRUE(ok(call.get()));
  EXPECT_EQ(rows(), "1");
  value(await(pool.close()));
}

TEST_F(DeadlineTest, WheneverAStopLandsTheResultAgreesWithTheFileAndNoOtherCallFeelsIt) {
  options.durability = Durability::Normal;
  open();
  const Closure bystander = sql("SELECT count(*) FROM t a, (SELECT 1 FROM t LIMIT 20) b");
  std::mt19937 random(7);
  std::string committed;
  for (int i = 0; i < 600; ++i) {
    auto victim = start_write(insert(i), {.timeout = 1ms});
    auto after = start_write(bystander, {.timeout = no_timeout});
    for (auto spins = random() % 60; spins > 0; --spins) poll();
    i % 2 == 0 ? victim.cancel() : advance(1ms);
    if (victim.get()) committed += (committed.empty() ? "" : ",") + std::to_string(i);
    ASSERT_TRUE(ok(after.get()));
  }
  EXPECT_EQ(rows(), committed);
}

asio::awaitable<std::size_t> race(DbPool pool, std::function<void(Connection&)> closure,
                                  asio::steady_timer& timer) {
  using namespace asio::experimental::awaitable_operators;
  const auto winner = co_await (pool.try_write(closure) || timer.async_wait(asio::use_awaitable));
  co_return winner.index();
}

TEST_F(DeadlineTest, TheOrOperatorStopsALoser) {
  open();
  Latch running;
  asio::steady_timer timer(io, 1ms);
  EXPECT_EQ(await(race(pool, spin(running), timer)), 1U);
  timer.expires_after(1h);
  EXPECT_EQ(await(race(pool, insert(2), timer)), 0U);
  EXPECT_EQ(rows(), "2");
}

TEST_F(DeadlineTest, CloseFailsQueuedCallsAndLetsRunningOnesFinish) {
  open();
  Hold hold;
  auto running = start_write([&](Connection& db) {
    hold.here();
    insert(1)(db);
  });
  hold.reached.wait();
  auto queued = start_write(never_runs);
  auto closing = start(pool.close());
  auto closing_too = start(pool.close());
  EXPECT_TRUE(fails(queued.get(), DbError::Closed, "while the call waited"));
  EXPECT_TRUE(fails(read(never_runs), DbError::Closed));
  EXPECT_FALSE(closing.done());

  hold.release.open();
  EXPECT_TRUE(ok(running.get()));
  EXPECT_TRUE(ok(closing.get()));
  EXPECT_TRUE(ok(closing_too.get()));
  EXPECT_EQ(pool.journal_mode(), JournalMode::Unknown);
  EXPECT_EQ(pool.metrics().writer.total, 0U);
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db"));
  value(await(pool.open(file)));
  EXPECT_EQ(rows(), "1");
}

TEST_F(DeadlineTest, CloseTimesOutAfterTwiceTheRunTimeoutAndStillFinishes) {
  open();
  Hold hold;
  auto stuck = hold_reader(hold);
  auto closing = start(pool.close());
  advance(2 * options.run_timeout - 1ns);
  EXPECT_FALSE(closing.done());
  advance(1ns);
  EXPECT_TRUE(fails(closing.get(), DbError::Timeout));
  hold.release.open();
  run_until([&] { return pool.journal_mode() == JournalMode::Unknown; });
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db"));
}

}  // namespace
}  // namespace copool::test
