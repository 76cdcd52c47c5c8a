// Calls of one statement, which the event loop sends and receives.

#include "postgres/pg_fixture.hpp"
#include "postgres/race.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <csignal>
#include <filesystem>
#include <random>

namespace copool::test {
namespace {

std::ptrdiff_t thread_count() {
  return std::distance(std::filesystem::directory_iterator("/proc/self/task"), {});
}

class PgOneStatement : public PgEveryWayTest {
 protected:
  Task<Result<std::string>> start_query(std::string_view sql, CallOptions options = {}) {
    return start(pool.try_read(query_one<std::string>(sql), options));
  }
  Result<std::string> query(std::string_view sql, CallOptions options = {}) {
    return start_query(sql, options).get();
  }
  Task<Result<std::int64_t>> start_change(std::string_view sql, CallOptions options = {}) {
    return start(pool.try_write(execute(sql), options));
  }
  Result<std::int64_t> change(std::string_view sql) { return start_change(sql).get(); }

  /// What the next call finds of the ones before it.
  std::string leftovers() {
    return value(query(R"(SELECT concat_ws(' ', current_setting('work_mem'),
        to_regclass('pg_temp.scratch'), (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')))"));
  }

  /// As many as the way to the server has sessions for.
  int most_sessions() const { return via == Via::Direct ? 50 : via == Via::SessionPooler ? 15 : 3; }
  static constexpr const char* wait_for_lock = "SELECT pg_advisory_xact_lock_shared(7)::text";
};
RUN_EVERY_WAY(PgOneStatement);

TEST_P(PgOneStatement, EachKindGivesWhatItsClosureWould) {
  const std::vector<int> wanted{1, 3};
  for (int round = 0; round < 3; ++round) {
    EXPECT_EQ(value(await(
                  pool.try_write(execute("INSERT INTO t SELECT generate_series(1, $1::int)", 3)))),
              3);
    EXPECT_EQ(value(await(pool.try_read(
                  query_all<int>("SELECT id FROM t WHERE id IN ($1) ORDER BY 1", list(wanted))))),
              wanted);
    EXPECT_EQ(value(await(pool.try_read(
                  query_optional<int>("SELECT id FROM t WHERE id = :id", named("id", 4))))),
              std::nullopt);
    const auto none = query("SELECT '' FROM t WHERE id = 4");
    ASSERT_FALSE(none);
    EXPECT_EQ(none.error().cause(), DbError::Cause::NoRows);
    EXPECT_EQ(value(await(pool.try_write(query_all<int>("DELETE FROM t RETURNING id")))).size(),
              3U);
  }
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgOneStatement, AReadEndsItsTransactionInItsOneRoundTrip) {
  admin("BEGIN; LOCK t");
  auto call = start_query("SELECT concat(count(*)) FROM t");
  const std::string waiter = "SELECT pid FROM pg_locks WHERE NOT granted";
  run_until([&] { return !admin(waiter).empty(); });
  const std::string pid = admin(waiter);
  admin("ROLLBACK");
  // The loop is not running, so nothing more can be sent.
  std::string state = "active";
  while (state == "active") state = admin("SELECT state FROM pg_stat_activity WHERE pid = " + pid);
  EXPECT_EQ(state, "idle");
  EXPECT_FALSE(call.done());
  EXPECT_TRUE(ok(call.get()));
}

TEST_P(PgOneStatement, ConnectionsThatRunOnlyStatementsNeedNoThread) {
  const std::ptrdiff_t before = thread_count();
  const std::size_t count = via == Via::SessionPooler ? 15 : 50;
  pool = open({.max_size = count, .min_idle = count});
  run_until([&] { return thread_count() <= before; });  // those that connected

  admin("SELECT pg_advisory_lock(7)");
  std::vector<Task<Result<std::string>>> reads;
  std::vector<Task<Result<std::int64_t>>> writes;
  for (std::size_t i = 0; i < count; ++i) {
    reads.push_back(start_query(wait_for_lock));
    writes.push_back(
        start_change(fmt::format("INSERT INTO t SELECT {} FROM ({}) l", i % 10, wait_for_lock)));
  }
  await_sessions("advisory", most_sessions());
  EXPECT_EQ(pool.metrics().primary.in_use, count);
  admin("SELECT pg_advisory_unlock(7)");
  for (auto& call : reads) EXPECT_TRUE(ok(call.get()));
  EXPECT_EQ(std::ranges::count_if(writes, [](auto& call) { return call.get().has_value(); }), 10);
  EXPECT_LE(thread_count(), before);
}

TEST_P(PgOneStatement, NothingOfAStatementReachesTheNextCaller) {
  const std::string changes_state =
      "SELECT set_config('work_mem', '77MB', false) || "
      "pg_advisory_lock(1)::text";
  const std::string then_fails = changes_state + " || (1 / (random() * 0)::int)";
  admin("CREATE VIEW changes_state AS " + changes_state);
  admin("CREATE VIEW then_fails AS " + then_fails);
  for (int round = 0; round < 2; ++round) {
    EXPECT_TRUE(ok(query(changes_state)));
    EXPECT_EQ(leftovers(), "4MB 0");
    EXPECT_TRUE(fails(query(then_fails), DbError::Sql, "division by zero"));
    EXPECT_EQ(leftovers(), "4MB 0");
    EXPECT_TRUE(ok(query("SELECT * FROM changes_state")));  // which takes one round trip
    EXPECT_EQ(leftovers(), "4MB 0");
    EXPECT_TRUE(fails(query("SELECT * FROM then_fails"), DbError::Sql, "division by zero"));
    EXPECT_EQ(leftovers(), "4MB 0");
    EXPECT_TRUE(ok(change(changes_state)));
    EXPECT_EQ(leftovers(), "4MB 0");
    EXPECT_TRUE(fails(change(then_fails), DbError::Sql, "division by zero"));
    EXPECT_EQ(leftovers(), "4MB 0");
    EXPECT_TRUE(ok(change("CREATE TEMP TABLE scratch()")));
    EXPECT_EQ(leftovers(), "4MB 0");
    EXPECT_TRUE(ok(await(pool.try_read(execute("PREPARE mine AS SELECT 1")))));
    EXPECT_EQ(value(query("SELECT count(*)::text FROM pg_prepared_statements WHERE from_sql")),
              "0");
    EXPECT_TRUE(ok(await(pool.try_read(execute("DEALLOCATE ALL")))));
    EXPECT_EQ(leftovers(), "4MB 0");
  }
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgOneStatement, MistakesAreRefusedAndWriteNothing) {
  EXPECT_TRUE(fails(query("INSERT INTO t VALUES (1) RETURNING ''"), DbError::Sql, "read-only"));
  EXPECT_TRUE(fails(query("SET TRANSACTION READ WRITE"), DbError::Sql, "before any query"));
  EXPECT_TRUE(fails(query("SELEC 1"), DbError::Sql, "syntax error"));
  EXPECT_TRUE(fails(change("COMMIT"), DbError::Sql, "already a transaction"));
  EXPECT_TRUE(fails(change("INSERT INTO t VALUES (1); SELECT 1"), DbError::Sql, "multiple"));
  EXPECT_TRUE(fails(change("INSERT INTO t VALUES ($1)"), DbError::Sql, "requires 1"));
  EXPECT_FALSE(await(pool.try_write(query_one<int>("INSERT INTO t VALUES (1) RETURNING 'x'"))));
  EXPECT_TRUE(fails(await(pool.try_write(execute("SELECT $1", std::string("a\0b", 3)))),
                    DbError::Sql, "NUL"));
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
  EXPECT_TRUE(fails(change("COPY t FROM STDIN"), DbError::Sql, "copy_in"));
  EXPECT_EQ(ids(), "");
  EXPECT_EQ(value(query("SELECT 'fine'")), "fine");
}

TEST_P(PgOneStatement, ACommitThatFailsIsReported) {
  admin("CREATE TABLE child(id int REFERENCES t DEFERRABLE INITIALLY DEFERRED)");
  const auto result = change("INSERT INTO child SELECT 1 FROM pg_advisory_lock(1)");
  ASSERT_FALSE(result);
  EXPECT_EQ(result.error().cause(), DbError::Cause::ForeignKey);
  EXPECT_FALSE(result.error().outcome_unknown());
  EXPECT_EQ(leftovers(), "4MB 0");
}

TEST_P(PgOneStatement, LargeArgumentsAndResultsArriveWhole) {
  for (const int size : {20'000, 60'000, 5'000'000}) {
    const std::string text(static_cast<std::size_t>(size), 'x');
    EXPECT_TRUE(value(await(pool.try_read(query_one<std::string>("SELECT $1::text", text)))) ==
                text);
    EXPECT_TRUE(value(query(fmt::format("SELECT repeat('x', {})", size))) == text);
    EXPECT_EQ(value(query("SELECT 'long' -- " + text)), "long");
  }
  const auto rows =
      value(await(pool.try_read(query_all<int>("SELECT generate_series(1, 100000)"))));
  ASSERT_EQ(rows.size(), 100'000U);
  EXPECT_EQ(rows.back(), 100'000);
}

TEST_P(PgOneStatement, SettingsIsolationAndNotificationsWorkAsForClosures) {
  pool = open({.max_size = 1, .statement_cache = 2, .settings = {{"work_mem", "9MB"}}});
  for (int i = 0; i < 8; ++i) {
    EXPECT_EQ(value(query(fmt::format("SELECT current_setting('work_mem') -- {}", i % 3))), "9MB");
    EXPECT_EQ(ask("current_setting('work_mem')"), "9MB");
  }
  EXPECT_EQ(value(query("SHOW transaction_isolation", {.isolation = PgIsolation::Serializable})),
            "serializable");
  EXPECT_TRUE(ok(start_change("VACUUM t", {.transaction = false}).get()));

  const PgPool direct = open({.primary = primary});
  const PgListener listener = direct.listen({"news"});
  EXPECT_TRUE(value(await(listener.next())).missed);
  value(query("SELECT pg_notify('news', 'hello')::text"));
  EXPECT_EQ(value(await(listener.next())).payload, "hello");
}

TEST_P(PgOneStatement, ATimeoutOrACancellationStopsTheStatementOnTheServer) {
  const std::string stuck = "SELECT pg_advisory_lock(1)::text || pg_sleep(600)::text";
  for (int round = 0; round < 3; ++round) {
    auto late = start_query(stuck, {.timeout = 2s});
    await_sessions("PgSleep", 1);
    advance(2s);
    EXPECT_TRUE(fails(late.get(), DbError::Timeout, "ran past its timeout of 2 s"));
    EXPECT_EQ(leftovers(), "4MB 0");

    auto cancelled = start_change("INSERT INTO t SELECT 1 FROM (" + stuck + ") s");
    await_sessions("PgSleep", 1);
    cancelled.cancel();
    const auto result = cancelled.get();
    ASSERT_TRUE(fails(result, DbError::Cancelled));
    EXPECT_FALSE(result.error().outcome_unknown());
    EXPECT_EQ(leftovers(), "4MB 0");
  }
  EXPECT_TRUE(
      fails(start_change("INSERT INTO t VALUES (1)", {.timeout = 0s}).get(), DbError::Timeout));
  EXPECT_EQ(ids(), "");
  EXPECT_EQ(pool.metrics().primary.total_timeouts, 4U);
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgOneStatement, AFrozenServerHoldsNeitherTheLoopNorTheCall) {
  const int backend = std::stoi(ask("pg_backend_pid()"));
  ASSERT_EQ(::kill(backend, SIGSTOP), 0);
  auto call = start_change("INSERT INTO t VALUES (1)");
  advance(15s);
  advance(1s);
  const auto result = call.get();
  ::kill(backend, SIGCONT);
  ASSERT_TRUE(fails(result, DbError::Timeout));
  EXPECT_FALSE(result.error().outcome_unknown());
  EXPECT_TRUE(ok(change("INSERT INTO t VALUES (1)")));
}

TEST_P(PgOneStatement, ACommitThatHasStartedIsWaitedForAndALostOneIsUnknown) {
  admin(R"(SELECT pg_advisory_lock(7);
           CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql
           AS $$ BEGIN PERFORM pg_advisory_xact_lock(7); RETURN NULL; END $$;
           CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON t INITIALLY DEFERRED
           FOR EACH ROW EXECUTE FUNCTION hold())");
  auto lost = start_change("INSERT INTO t VALUES (1)");
  await_sessions("advisory", 1);
  admin("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'advisory'");
  const auto result = lost.get();
  ASSERT_TRUE(fails(result, DbError::Sql, "the connection was lost"));
  EXPECT_TRUE(result.error().outcome_unknown());
  await_sessions("advisory", 0);

  auto kept = start_change("INSERT INTO t VALUES (2)");
  await_sessions("advisory", 1);
  kept.cancel();
  advance(1min);
  admin("SELECT pg_advisory_unlock(7)");
  EXPECT_TRUE(ok(kept.get()));
  EXPECT_EQ(ids(), "2");
}

TEST_P(PgOneStatement, TheServersReasonForEndingASessionIsReported) {
  auto call = start_query("SELECT pg_sleep(600)::text");
  await_sessions("PgSleep", 1);
  admin("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
  const auto result = call.get();
  ASSERT_TRUE(fails(result, DbError::Sql, "the connection was lost"));
  EXPECT_EQ(result.error().sqlstate(), "57P01");
}

TEST_P(PgOneStatement, ARestartInMidFlightCompletesEveryCallOnce) {
  const int count = std::min(most_sessions(), 10);
  pool = open({.max_size = 10, .min_idle = static_cast<std::size_t>(count)});
  int completed = 0;
  const auto expect_lost = [&](const Result<std::int64_t>& result) {
    ++completed;
    EXPECT_TRUE(fails(result, DbError::Sql));
    EXPECT_FALSE(!result && result.error().outcome_unknown());
  };
  for (int i = 0; i < count; ++i) {
    if (i % 2 == 0) {
      pool.async_read(execute("SELECT pg_sleep(600)"), expect_lost);
    } else {
      pool.async_write(execute("INSERT INTO t SELECT $1 FROM pg_sleep(600)", i), expect_lost);
    }
  }
  await_sessions("PgSleep", count);
  cluster("stop primary");
  cluster("start primary");
  admin = Observer(primary);
  run_until([&] { return completed >= count; });
  EXPECT_EQ(value(change("INSERT INTO t VALUES (100)")), 1);
  EXPECT_EQ(ids(), "100");
  EXPECT_EQ(completed, count);
}

TEST_P(PgOneStatement, DestroyingAContextEndsItsCalls) {
  const auto sleep_in = [&](asio::io_context& context, const PgPool& on) {
    asio::co_spawn(context, on.try_read(execute("SELECT pg_sleep(600)")), asio::detached);
    poll_ready(context);
    await_sessions("PgSleep", 1);
  };
  {
    asio::io_context callers;
    sleep_in(callers, pool);
  }
  admin("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
  await_sessions("PgSleep", 0);
  EXPECT_EQ(value(query("SELECT 'fine'")), "fine");

  std::optional<PgPool> survivor;
  {
    asio::io_context context;
    survivor.emplace(
        context.get_executor(),
        PgPoolOptions{.primary = address_of(via), .min_idle = 2, .statement_cache = 0});
    value(Task(context, survivor->open()).get());
    value(Task(context, survivor->try_read(execute("SELECT"))).get());
    sleep_in(context, *survivor);
  }
  EXPECT_EQ(survivor->metrics().primary.total, 0);
  admin("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
  await_sessions("PgSleep", 0);
}

/// Writes and reads under timeouts that are about as long as a call, with closures in between.
asio::awaitable<void> race_statements(PgPool pool, int first, std::vector<int>& acknowledged) {
  std::minstd_rand random(static_cast<unsigned>(first));
  const auto nothing = [](PgConnection& db) { db.execute("SELECT"); };
  for (int id = first; id < first + 40; ++id) {
    const bool hurried = random() % 2 == 0;
    const Duration timeout = hurried ? 1us * static_cast<int>(random() % 3000) : no_timeout;
    const auto written =
        co_await pool.try_write(execute("INSERT INTO t VALUES ($1)", id), {.timeout = timeout});
    if (written) acknowledged.push_back(id);
    EXPECT_TRUE(written || (hurried && fails(written, DbError::Timeout))) << written.error();

    const auto seen = co_await pool.try_read(
        query_one<int>("SELECT count(*) FROM t WHERE id = $1", id), {.timeout = timeout});
    EXPECT_TRUE(seen ? *seen == (written ? 1 : 0) : hurried && fails(seen, DbError::Timeout));
    if (id % 4 != 0) continue;
    const auto between = co_await pool.try_read(nothing);
    EXPECT_TRUE(ok(between));
  }
}

TEST_P(PgOneStatement, EveryResultAgreesWithTheTableWhenDeadlinesRaceOnTwoThreads) {
  const std::string acknowledged = race_inserters(via, race_statements);
  EXPECT_EQ(ids(), acknowledged);
}

}  // namespace
}  // namespace copool::test
