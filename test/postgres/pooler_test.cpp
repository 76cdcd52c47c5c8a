// pgbouncer in transaction mode, where clients take turns on three server sessions.

#include "postgres/pg_fixture.hpp"

#include <random>
#include <set>

namespace copool::test {
namespace {

using namespace std::string_literals;
using ::testing::Each;

class PgPooler : public PgTest {
 protected:
  PgPooler() : PgTest(Via::TransactionPooler) {}

  static constexpr const char* session_state =
      R"(SELECT concat_ws(' ', current_user, current_setting('work_mem'),
                current_setting('default_transaction_read_only'),
                current_setting('default_transaction_isolation'), to_regclass('pg_temp.scratch'),
                (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())))";
  static constexpr const char* untouched = "copool 4MB off read committed 0";

  /// What other clients find, when they take `count` sessions at once.
  std::vector<std::string> states_seen_by_others(std::size_t count = 3) const {
    std::vector<Observer> others;
    std::vector<std::string> states;
    while (others.size() < count) {
      states.push_back(others.emplace_back(pooler)("BEGIN;"s + session_state));
    }
    for (const Observer& other : others) other("ROLLBACK");
    return states;
  }

  PgPool open_as_given(PgPoolOptions options) {
    options.primary = pooler;
    options.logger = log.logger();
    const PgPool opened(io.get_executor(), std::move(options));
    value(await(opened.open()));
    return opened;
  }

  const std::string pooler = address_of(Via::TransactionPooler);
};

TEST_F(PgPooler, ACachedStatementThatTheSessionLacksFailsAndNamesTheOption) {
  admin("INSERT INTO t VALUES (1)");
  const Closure select = [](PgConnection& db) { db.execute("SELECT id FROM t WHERE id = $1", 1); };
  const Closure remove = [](PgConnection& db) { db.execute("DELETE FROM t WHERE id = $1", 2); };
  pool = open_as_given({.max_size = 1});
  const PgPool second = open_as_given({.max_size = 1});
  value(write(select));

  // With that session taken, both pools get another, where the first statement is the DELETE.
  const Observer other(pooler);
  other("BEGIN");
  value(await(second.try_write(remove)));
  const auto result = write(select);
  ASSERT_TRUE(fails(result, DbError::Sql, "set the option statement_cache to 0"));
  EXPECT_EQ(result.error().sqlstate(), "26000");
  EXPECT_EQ(ids(), "1");
  other("ROLLBACK");
}

TEST_F(PgPooler, NothingIsPreparedByNameWithoutTheCache) {
  value(read([](PgConnection& db) {
    db.execute("DEALLOCATE ALL");
    db.execute("SELECT $1::int", 1);
    EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM pg_prepared_statements"), 0);
  }));
}

TEST_F(PgPooler, NoStateReachesAnotherClientDuringOrAfterACall) {
  admin(R"(CREATE TABLE child(id int REFERENCES t DEFERRABLE INITIALLY DEFERRED);
           GRANT ALL ON SCHEMA public TO PUBLIC; GRANT ALL ON t, child TO PUBLIC)");
  pool = open({.max_size = 1, .settings = {{"work_mem", "9MB"}}});
  for (const bool writes : {true, false}) {
    for (const bool transaction : {true, false}) {
      for (const char* ending :
           {"", "SELECT 1 / 0", "INSERT INTO child VALUES (1)", "VACUUM absent",
            "BEGIN; INSERT INTO child VALUES (1); COMMIT", "BEGIN", "BEGIN x"}) {
        SCOPED_TRACE(fmt::format("writes {}, transaction {}: {}", writes, transaction, ending));
        const Closure meddle = [&](PgConnection& db) {
          db.execute_script("SET ROLE pg_monitor; SELECT pg_advisory_lock(1)");
          if (writes) db.execute("CREATE TEMP TABLE scratch()");
          EXPECT_THAT(states_seen_by_others(2), Each(untouched));
          EXPECT_THAT(db.query_one<std::string>(session_state),
                      ::testing::StartsWith("pg_monitor 9MB"));
          db.execute_script(ending);
        };
        const CallOptions options{.transaction = transaction,
                                  .isolation = PgIsolation::Serializable};
        const auto result = writes ? write(meddle, options) : read(meddle, options);
        EXPECT_EQ(result.has_value(), *ending == '\0');
        EXPECT_FALSE(!result && result.error().outcome_unknown());
        EXPECT_THAT(states_seen_by_others(), Each(untouched));
      }
    }
  }
}

TEST_F(PgPooler, ACommitThatTimesOutOnASlowDiskPassesOnNoSetting) {
  // The server cannot be cancelled during commit_delay, so the request hits the command after it.
  reconfigure("fsync", "on");
  pool = open({.commit_timeout = 10ms});
  const Closure slow = script(R"(SET commit_siblings = 0; SET commit_delay = 100000;
                                 SET work_mem = '9MB'; INSERT INTO t SELECT count(*) FROM t)");
  Result<void> result;
  run_until([&] { return !(result = write(slow)); });
  EXPECT_TRUE(fails(result, DbError::Timeout, "commit_timeout"));
  EXPECT_THAT(states_seen_by_others(), Each(untouched));
  reconfigure("fsync", "DEFAULT");
}

TEST_F(PgPooler, ACommitThatFailsOutsideATransactionPassesOnNoSetting) {
  const Observer rival(primary);
  const auto conflict = [&](PgConnection& db) {
    db.execute_script(R"(SET work_mem = '9MB'; BEGIN ISOLATION LEVEL SERIALIZABLE;
                         INSERT INTO t SELECT count(*) + 1 FROM t)");
    rival("BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO t SELECT count(*) + 2 FROM t; COMMIT");
    db.execute("COMMIT");
  };
  const auto result = write(conflict, {.transaction = false});
  ASSERT_TRUE(fails(result, DbError::Sql, "could not serialize"));
  EXPECT_EQ(result.error().sqlstate(), "40001");
  EXPECT_THAT(states_seen_by_others(), Each(untouched));
}

TEST_F(PgPooler, AFailedStandaloneStatementPassesOnNoLockOrTable) {
  admin("CREATE TABLE twice(n int); INSERT INTO twice VALUES (1), (1)");
  const auto result = write(script(R"(SELECT pg_advisory_lock(1); CREATE TEMP TABLE scratch();
                                      CREATE UNIQUE INDEX CONCURRENTLY ON twice(n))"),
                            {.transaction = false});
  EXPECT_TRUE(fails(result, DbError::Sql, "could not create unique index"));
  EXPECT_THAT(states_seen_by_others(), Each(untouched));
}

TEST_F(PgPooler, ACancellationAtAnyMomentWithoutATransactionHidesNoWriteAndLeaksNoSetting) {
  pool = open({.max_size = 1, .settings = {{"work_mem", "9MB"}}});
  std::set<int> denied;
  for (int id = 0; id < 300; ++id) {
    Latch began;
    auto call = start_write(
        [&](PgConnection& db) {
          began.open();
          for (int i = 0; i < 3; ++i) db.execute("SELECT 1");
          db.execute("INSERT INTO t VALUES ($1)", id);
        },
        {.transaction = false});
    run_until([&] { return began.is_open(); });
    for (int i = 0; i < id % 12; ++i) admin("SELECT 1");  // varies the moment
    call.cancel();
    const Result<void> result = call.get();
    if (!result && !result.error().outcome_unknown()) denied.insert(id);
    if (id % 10 == 0) {
      ASSERT_THAT(states_seen_by_others(), Each(untouched));
    }
  }
  for (const int id : denied) {
    EXPECT_EQ(admin(fmt::format("SELECT count(*) FROM t WHERE id = {}", id)), "0") << id;
  }
}

TEST_F(PgPooler, ACancellationAfterAStatementWithoutATransactionLeavesTheOutcomeUnknown) {
  admin(R"(CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_sleep(600); RETURN NULL; END';
           CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON t INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION stall())");
  auto call = start_write(script("INSERT INTO t VALUES (1)"), {.transaction = false});
  await_sessions("PgSleep", 1);
  call.cancel();
  const Result<void> result = call.get();
  ASSERT_TRUE(fails(result, DbError::Cancelled));
  EXPECT_TRUE(result.error().outcome_unknown());
}

TEST_F(PgPooler, OnConnectCannotTakeTheNativeHandleAfterASet) {
  const PgPool meddler = make({.on_connect = [](PgConnection& db) {
    db.execute("SET ROLE pg_monitor");
    db.native_handle();
  }});
  EXPECT_TRUE(fails(await(meddler.open()), DbError::Acquire, "before any SET"));
  EXPECT_THAT(states_seen_by_others(), Each(untouched));
}

TEST_F(PgPooler, TheNativeHandleWithoutATransactionCommitsUnlessSettingsWouldLeak) {
  const Closure insert = [](PgConnection& db) {
    PQclear(PQexec(db.native_handle(), "INSERT INTO t SELECT count(*) + 1 FROM t"));
  };
  value(write(insert, {.transaction = false}));
  value(read(insert, {.transaction = false}));
  EXPECT_THAT(states_seen_by_others(), Each(untouched));
  const auto mixed = [](PgConnection& db) {
    PGconn* const pg = db.native_handle();
    db.execute("SELECT 1");
    PQclear(PQexec(pg, "INSERT INTO t VALUES (2)"));
  };
  value(write(mixed, {.transaction = false}));
  pool = open({.settings = {{"work_mem", "9MB"}}});
  EXPECT_TRUE(
      fails(write(insert, {.transaction = false}), DbError::Interact, "needs a transaction"));
  EXPECT_EQ(ids(), "1,2");
}

TEST_F(PgPooler, CallsWaitAtThePoolersLimitOfClients) {
  const Observer console(pooler + " dbname=pgbouncer");
  pool = open({.max_size = 3});
  console("SET max_client_conn = 1");
  Latch proceed;
  auto first = start_write([&](PgConnection&) { proceed.wait(); });
  auto second = start_write(script("INSERT INTO t VALUES (1)"));
  run_until([&] { return log.text().contains("max_client_conn") || second.done(); });
  EXPECT_FALSE(second.done());
  proceed.open();
  EXPECT_TRUE(ok(first.get()));
  EXPECT_TRUE(ok(second.get()));
  console("SET max_client_conn = 100");
}

TEST_F(PgPooler, AStreamWithoutATransactionKeepsItsSession) {
  const auto stream = [&](PgConnection& db) {
    int sum = 0;
    for (const int n : db.query<int>("SELECT generate_series(1, 1000)")) sum += n;
    EXPECT_EQ(sum, 500'500);
    EXPECT_EQ(*db.query<int>("SELECT generate_series(1, 1000)").begin(), 1);
    EXPECT_THAT(states_seen_by_others(2), Each(untouched));
    EXPECT_THROW(db.execute("DELETE FROM t"), SqlError);
  };
  EXPECT_TRUE(ok(read(stream, {.transaction = false})));
}

/// Callers in two pools select some rows and delete others, and each checks all that it sees.
class PgPoolerLoad : public PgPooler {
 protected:
  static constexpr int callers = 8;
  /// The full load takes long, so one build runs it: Clang's, without a sanitizer.
#ifdef __clang__
  const int calls = __sanitizer_get_current_allocated_bytes == nullptr ? 20'000 : 2'000;
#else
  const int calls = 2'000;
#endif

  void run_load(std::size_t statement_cache) {
    admin(
        fmt::format("INSERT INTO t SELECT generate_series(1, {}); GRANT ALL ON t TO PUBLIC;"
                    "GRANT USAGE ON SCHEMA public TO PUBLIC",
                    calls));
    const std::array pools{
        open_as_given({.max_size = 4, .statement_cache = statement_cache}),
        open_as_given({.max_size = 4,
                       .statement_cache = statement_cache,
                       .settings = {{"work_mem", "9MB"}, {"role", "pg_monitor"}}})};
    std::vector<Task<void>> running;
    running.reserve(callers);
    for (int caller = 0; caller < callers; ++caller) {
      running.push_back(start(make_calls(pools.at(caller % 2 == 0 ? 0 : 1), caller)));
    }
    // In steps, so that the limit on one wait does not apply to the whole load.
    for (int step = 1; step <= 10; ++step) run_until([&] { return ended >= calls * step / 10; });
    for (auto& task : running) task.get();

    std::string expected;
    for (int id = 1; id <= calls; ++id) {
      if (!deleted.contains(id)) expected += (expected.empty() ? "" : ",") + std::to_string(id);
    }
    EXPECT_TRUE(ids() == expected) << "the table differs from what the calls reported";
    EXPECT_FALSE(deleted.empty());
    EXPECT_THAT(states_seen_by_others(), Each(untouched));
  }

  asio::awaitable<void> make_calls(PgPool through, int caller) {
    std::minstd_rand random(static_cast<unsigned>(caller) + 1);
    const std::string identity = caller % 2 == 0 ? "copool 4MB" : "pg_monitor 9MB";
    for (int id = caller + 1; id <= calls; id += callers, ++ended) {
      const auto choice = random() % 8;
      const Closure work = [&](PgConnection& db) {
        if (choice < 2) {
          EXPECT_EQ(db.execute("DELETE FROM t WHERE id = $1", id), 1);
        } else if (choice < 6) {
          EXPECT_EQ(db.query_optional<int>("SELECT id FROM t WHERE id = $1", id), id);
        } else {
          EXPECT_EQ(db.query_one<std::string>("SELECT current_user || ' ' || current_setting($1)",
                                              "work_mem"),
                    identity);
          db.execute_script("SET work_mem = '1MB'; SET ROLE pg_signal_backend");
        }
      };
      const CallOptions options{.transaction = random() % 8 != 0};
      auto call = choice < 2 || choice % 2 == 0 ? through.try_write(work, options)
                                                : through.try_read(work, options);
      const Result<void> result = co_await std::move(call);
      if (result && choice < 2) deleted.insert(id);
      if (!result) errors.push_back(result.error().message());
    }
  }

  int ended = 0;
  std::set<int> deleted;
  std::vector<std::string> errors;
};

TEST_F(PgPoolerLoad, WithTheCacheNoResultIsWrongAndEveryErrorNamesIt) {
  run_load(PgPoolOptions().statement_cache);
  EXPECT_THAT(errors, Each(::testing::HasSubstr("statement_cache")));
}

TEST_F(PgPoolerLoad, WithoutTheCacheEveryCallSucceeds) {
  run_load(0);
  EXPECT_THAT(errors, ::testing::IsEmpty());
}

}  // namespace
}  // namespace copool::test
