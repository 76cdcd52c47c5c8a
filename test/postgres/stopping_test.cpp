#include "postgres/pg_fixture.hpp"
#include "postgres/race.hpp"

#include <csignal>
#include <fstream>
#include <random>

namespace copool::test {
namespace {

class PgStopping : public PgEveryWayTest {
 protected:
  /// Makes each COMMIT of an insert into `t` wait for the observer's advisory lock.
  void hold_commits() {
    admin(R"(SELECT pg_advisory_lock(7);
             CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN PERFORM pg_advisory_xact_lock(7); RETURN NULL; END $$;
             CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON t INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION hold())");
  }
  void terminate_waiter(std::string_view event) {
    await_sessions(event, 1);
    admin(fmt::format(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = '{}'", event));
  }

  const Closure insert = script("INSERT INTO t VALUES (1)");
  const Closure insert_and_sleep = script("INSERT INTO t VALUES (1); SELECT pg_sleep(600)");
};
RUN_EVERY_WAY(PgStopping);

TEST_P(PgStopping, ATimeoutCancelsTheStatementOnTheServer) {
  auto slow = start_write(insert_and_sleep, {.timeout = 2s});
  auto next = start_write(script("INSERT INTO t VALUES (2)"));
  await_sessions("PgSleep", 1);
  advance(2s);
  EXPECT_TRUE(fails(slow.get(), DbError::Timeout, "ran past its timeout of 2 s"));
  EXPECT_EQ(pool.metrics().primary.total_timeouts, 1U);
  EXPECT_EQ(admin("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"), "0");
  EXPECT_TRUE(ok(next.get()));
  EXPECT_EQ(ids(), "2");
}

TEST_P(PgStopping, AConnectionThatWasCancelledCleanlyIsKeptAndCleared) {
  const Closure stuck =
      script("SELECT pg_advisory_lock(1); SET work_mem = '77MB'; SELECT pg_sleep(600)");
  for (int i = 0; i < 20; ++i) {
    auto slow = start_write(stuck, {.timeout = 2s, .transaction = i % 2 == 0});
    await_sessions("PgSleep", 1);
    advance(2s);
    ASSERT_TRUE(fails(slow.get(), DbError::Timeout));
    // A cancel request that came late would hit this statement.
    ASSERT_EQ(ask(R"(concat(pg_sleep(0.002), current_setting('work_mem'), ' ',
                     (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')))"),
              "4MB 0");
  }
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgStopping, CancellingStopsAQueuedCallAndANativeStatement) {
  auto running = start_write([](PgConnection& db) {
    PQclear(PQexec(db.native_handle(), "INSERT INTO t VALUES (1); SELECT pg_sleep(600)"));
  });
  auto queued = start_write(insert);
  auto late = start_write(insert, {.checkout_timeout = 1s});
  queued.cancel();
  EXPECT_TRUE(fails(queued.get(), DbError::Cancelled));
  advance(1s);
  EXPECT_TRUE(fails(late.get(), DbError::Timeout, "checkout"));
  await_sessions("PgSleep", 1);
  running.cancel();
  EXPECT_TRUE(fails(running.get(), DbError::Cancelled));
  EXPECT_EQ(ids(), "");
}

TEST_P(PgStopping, ACallEndsOnlyWithItsClosureAndThenDoesNotCommit) {
  Latch inserted;
  Latch proceed;
  auto call = start_write([&](PgConnection& db) {
    insert(db);
    inserted.open();
    proceed.wait();
  });
  inserted.wait();
  advance(15s);
  EXPECT_FALSE(call.done());
  proceed.open();
  EXPECT_TRUE(fails(call.get(), DbError::Timeout));
  EXPECT_EQ(ids(), "");
}

TEST_P(PgStopping, ATimeoutHoldsThoughTheServerIsFrozen) {
  const int backend = std::stoi(ask("pg_backend_pid()"));
  ASSERT_EQ(::kill(backend, SIGSTOP), 0);
  Latch begun;
  auto call = start_write([&](PgConnection& db) {
    begun.open();
    insert(db);
  });
  begun.wait();
  advance(15s);
  advance(1s);
  const auto result = call.get();
  ::kill(backend, SIGCONT);
  ASSERT_TRUE(fails(result, DbError::Timeout));
  EXPECT_FALSE(result.error().outcome_unknown());
  EXPECT_TRUE(ok(write(insert)));
}

TEST_P(PgStopping, CommitTimeoutHoldsThoughTheServerIsFrozen) {
  pool = open({.commit_timeout = 100ms});
  int backend = 0;
  const auto result = write([&](PgConnection& db) {
    backend = db.query_one<int>("SELECT pg_backend_pid()");
    ::kill(backend, SIGSTOP);
  });
  ASSERT_NE(backend, 0);
  ::kill(backend, SIGCONT);
  ASSERT_TRUE(fails(result, DbError::Timeout, "commit_timeout"));
  EXPECT_TRUE(result.error().outcome_unknown());
  EXPECT_EQ(ask("1"), "1");
}

TEST_P(PgStopping, ACommitThatHasStartedIsWaitedFor) {
  hold_commits();
  auto call = start_write(insert);
  await_sessions("advisory", 1);
  call.cancel();
  advance(1min);
  advance(1min);
  admin("SELECT pg_advisory_unlock(7)");
  EXPECT_TRUE(ok(call.get()));
  EXPECT_EQ(ids(), "1");
}

TEST_P(PgStopping, ALinkLostDuringCommitLeavesTheOutcomeUnknown) {
  hold_commits();
  for (const bool transaction : {true, false}) {
    auto call = start_write(insert, {.transaction = transaction});
    terminate_waiter("advisory");
    const auto result = call.get();
    ASSERT_TRUE(fails(result, DbError::Sql, "the connection was lost"));
    EXPECT_TRUE(result.error().outcome_unknown());
    await_sessions("advisory", 0);
  }
}

TEST_P(PgStopping, ALinkLostBeforeCommitWroteNothing) {
  auto call = start_write(insert_and_sleep);
  terminate_waiter("PgSleep");
  const auto result = call.get();
  ASSERT_TRUE(fails(result, DbError::Sql, "the connection was lost"));
  EXPECT_EQ(result.error().sqlstate(), "57P01");
  EXPECT_FALSE(result.error().outcome_unknown());
  EXPECT_TRUE(ok(write(insert)));
}

/// Inserts under timeouts that are about as long as a call, and notes which were acknowledged.
asio::awaitable<void> race_deadlines(PgPool pool, int first, std::vector<int>& acknowledged) {
  std::minstd_rand random(static_cast<unsigned>(first));
  for (int id = first; id < first + 40; ++id) {
    const bool hurried = random() % 2 == 0;
    const Duration timeout = hurried ? 1us * static_cast<int>(random() % 3000) : no_timeout;
    const auto insert = [&](PgConnection& db) { db.execute("INSERT INTO t VALUES ($1)", id); };
    const Result<void> result = co_await pool.try_write(insert, {.timeout = timeout});
    if (result) acknowledged.push_back(id);
    EXPECT_TRUE(result || (hurried && fails(result, DbError::Timeout))) << result.error();
  }
}

TEST_P(PgStopping, EveryResultAgreesWithTheTableWhenDeadlinesRaceCommits) {
  const std::string acknowledged = race_inserters(via, race_deadlines);
  EXPECT_EQ(ids(), acknowledged);
}

/// The primary waits for a synchronous standby that does not exist.
class PgAbsentStandby : public PgEveryWayTest {
 protected:
  PgAbsentStandby() {
    reconfigure("synchronous_standby_names", "absent");
    admin("CHECKPOINT");  // it is the checkpointer that turns the waiting on
  }
  void TearDown() override {
    reconfigure("synchronous_standby_names", "DEFAULT");
    admin("CHECKPOINT");
  }

  const Closure insert = script("INSERT INTO t SELECT count(*) + 1 FROM t");
};
RUN_EVERY_WAY(PgAbsentStandby);

TEST_P(PgAbsentStandby, CommitTimeoutEndsTheWaitOnBothSides) {
  pool = open({.commit_timeout = 100ms});
  const auto result = write(insert);
  ASSERT_TRUE(fails(result, DbError::Timeout, "commit_timeout of 100 ms"));
  EXPECT_TRUE(result.error().outcome_unknown());
  EXPECT_EQ(pool.metrics().primary.total_timeouts, 1);
  await_sessions("SyncRep", 0);
  EXPECT_EQ(ask("1"), "1");
}

bool has_pending_cancel(int backend) {
  std::ifstream status(fmt::format("/proc/{}/status", backend));
  std::string word;
  while (status >> word && word != "ShdPnd:") continue;
  std::uint64_t signals = 0;
  status >> std::hex >> signals;
  return (signals & (1U << (SIGINT - 1U))) != 0;
}

TEST_P(PgAbsentStandby, CommitTimeoutEndsTheWaitOfAServerThatReadsTheCommitLate) {
  pool = open({.commit_timeout = 100ms});
  std::atomic<int> backend = 0;
  auto call = start_write([&](PgConnection& db) {
    insert(db);
    backend = db.query_one<int>("SELECT pg_backend_pid()");
    ::kill(backend, SIGSTOP);
  });
  // The server drops this first cancel request, since it has not started the COMMIT.
  run_until([&] { return backend != 0 && has_pending_cancel(backend); });
  ::kill(backend, SIGCONT);
  EXPECT_TRUE(fails(call.get(), DbError::Timeout, "commit_timeout"));
  await_no_transactions(fmt::format("pid = {}", backend.load()));
}

TEST_P(PgAbsentStandby, ATimeoutWithoutATransactionLeavesTheOutcomeUnknown) {
  for (const char* level : {"error", "warning"}) {
    pool = open({.settings = {{"client_min_messages", level}}});
    auto call = start_write(insert, {.timeout = 1s, .transaction = false});
    await_sessions("SyncRep", 1);
    advance(1s);
    const auto result = call.get();
    ASSERT_TRUE(fails(result, DbError::Timeout)) << level;
    EXPECT_TRUE(result.error().outcome_unknown());
  }
  EXPECT_EQ(ids(), "1,2");
  EXPECT_THAT(log.text(), ::testing::HasSubstr("canceling wait for synchronous replication"));
}

TEST_P(PgAbsentStandby, AWaitThatSomeoneElseCancelsIsNoSuccess) {
  for (const bool transaction : {true, false}) {
    auto call = start_write(insert, {.transaction = transaction});
    await_sessions("SyncRep", 1);
    admin("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
    const auto result = call.get();
    ASSERT_TRUE(fails(result, DbError::Sql, "synchronous standby"));
    EXPECT_TRUE(result.error().outcome_unknown());
  }
}

}  // namespace
}  // namespace copool::test
