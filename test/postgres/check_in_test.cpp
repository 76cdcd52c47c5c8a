#include "postgres/pg_fixture.hpp"

namespace copool::test {
namespace {

using namespace std::string_literals;

using PgCheckIn = PgTest;

constexpr const char* leftovers = R"(concat_ws(' ', session_user, current_user,
    current_setting('work_mem'), (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'),
    (SELECT count(*) FROM pg_listening_channels()),
    (SELECT count(*) FROM pg_cursors WHERE is_holdable)))";

TEST_F(PgCheckIn, LeavesTheNextBorrowerNoSessionState) {
  admin("CREATE SEQUENCE s");
  for (const char* ending : {"", "SELECT 1 / 0"}) {
    for (const bool transaction : {true, false}) {
      const auto result = write(script(R"(
        SELECT pg_advisory_lock(1), nextval('s'), set_config('work_mem', '77MB', false);
        CREATE TEMP TABLE t(id int); LISTEN news; NOTIFY news; PREPARE mine AS SELECT 1;
        DECLARE c CURSOR WITH HOLD FOR SELECT 1; SET timezone = 'Asia/Tokyo'; SET ROLE pg_monitor;
      )"s + ending),
                                {.transaction = transaction});
      EXPECT_EQ(result.has_value(), *ending == '\0');
      EXPECT_EQ(ask(R"(concat_ws(' ', current_user, current_setting('work_mem'),
                       current_setting('timezone') = 'Asia/Tokyo', to_regclass('pg_temp.t'),
                       (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'),
                       (SELECT count(*) FROM pg_listening_channels()),
                       (SELECT count(*) FROM pg_cursors WHERE is_holdable),
                       (SELECT count(*) FROM pg_prepared_statements WHERE from_sql)))"),
                "copool 4MB f 0 0 0 0");
      EXPECT_TRUE(fails(read(script("SELECT lastval()")), DbError::Sql, "not yet defined"));
    }
  }
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_F(PgCheckIn, ClearsWhatAFunctionLeaves) {
  admin(R"(CREATE FUNCTION meddle() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_advisory_lock(1);
             EXECUTE 'DECLARE c CURSOR WITH HOLD FOR SELECT 1';
             SET work_mem = '77MB'; LISTEN news; SET SESSION AUTHORIZATION pg_monitor;
           END $$)");
  const Closure meddle = script("SELECT meddle()");
  for (const bool writes : {false, true}) {
    value(writes ? write(meddle) : read(meddle));
    EXPECT_EQ(ask(leftovers), "copool copool 4MB 0 0 0");
  }
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_F(PgCheckIn, ReplacesAConnectionWhoseUserADeferredTriggerChanged) {
  admin(R"(CREATE FUNCTION switch() RETURNS trigger LANGUAGE plpgsql
           AS $$ BEGIN SET SESSION AUTHORIZATION pg_monitor; RETURN NULL; END $$;
           CREATE CONSTRAINT TRIGGER switch AFTER INSERT ON t INITIALLY DEFERRED
           FOR EACH ROW EXECUTE FUNCTION switch())");
  value(write(script("INSERT INTO t VALUES (1)")));
  EXPECT_EQ(ask("session_user"), "copool");
}

TEST_F(PgCheckIn, TwoStatementsEndAPlainReadAndClearWhatItLeaves) {
  admin("CREATE VIEW locking AS SELECT pg_advisory_lock(1)::text");
  const std::string backend = ask("pg_backend_pid()");
  value(read(script(R"(SELECT count(*) FROM locking WHERE pg_advisory_lock IN ('');
                       DECLARE c CURSOR WITH HOLD FOR SELECT 1; LISTEN news;
                       SET work_mem = '77MB'; SET ROLE pg_monitor)")));
  EXPECT_EQ(admin("SELECT query FROM pg_stat_activity WHERE pid = " + backend),
            "ROLLBACK;SELECT pg_catalog.pg_advisory_unlock_all()");
  EXPECT_EQ(ask(leftovers), "copool copool 4MB 0 0 0");
}

TEST_F(PgCheckIn, KeepsCachedStatementsAndConnectTimeSettings) {
  pool =
      open({.primary = primary + " options='-c work_mem=9MB -c role=pg_monitor'", .max_size = 1});
  const auto settings = "current_user || ' ' || current_setting('work_mem')";
  EXPECT_EQ(ask(settings), "pg_monitor 9MB");
  value(write(script("SET work_mem = '1MB'; SET ROLE NONE")));
  EXPECT_EQ(ask(settings), "pg_monitor 9MB");
  EXPECT_EQ(ask("SELECT max(generic_plans + custom_plans) FROM pg_prepared_statements"), "2");

  value(write(script("DISCARD ALL"), {.transaction = false}));
  EXPECT_EQ(ask(settings), "pg_monitor 9MB");
  EXPECT_EQ(ask(settings), "pg_monitor 9MB");
  value(write([](PgConnection& db) { PQclear(PQexec(db.native_handle(), "DEALLOCATE ALL")); }));
  EXPECT_EQ(ask(settings), "pg_monitor 9MB");
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_F(PgCheckIn, BoundsTheStatementCache) {
  value(read([](PgConnection& db) {
    for (int n = 0; n < 600; ++n) EXPECT_EQ(db.query_one<int>(fmt::format("SELECT {}", n)), n);
    EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM pg_prepared_statements"), 256);
  }));
  EXPECT_EQ(ask("SELECT count(*) FROM pg_prepared_statements"), "1");
}

TEST_F(PgCheckIn, PreparesAgainAfterATableChanges) {
  const auto select_all = [](PgConnection& db) { db.execute("SELECT * FROM t"); };
  value(read(select_all));
  value(write(script("ALTER TABLE t ADD a int")));
  value(read(select_all));

  admin("ALTER TABLE t ADD b int");
  EXPECT_TRUE(fails(read(select_all), DbError::Sql, "cached plan")) << "it must not be retried";
  EXPECT_TRUE(ok(read(select_all)));
}

TEST_F(PgCheckIn, PreparesAgainWhenTheSearchPathChanges) {
  admin("CREATE SCHEMA other; CREATE TABLE other.t(a text, b text)");
  const auto select_all = [](PgConnection& db) { db.execute("SELECT * FROM t"); };
  for (const char* change : {"SET SEARCH_PATH = other", "SET LOCAL SCHEMA 'other'"}) {
    const auto select_twice = [&](PgConnection& db) {
      select_all(db);
      db.execute(change);
      select_all(db);
    };
    EXPECT_TRUE(ok(read(select_twice))) << change;
  }
  admin("DROP SCHEMA other CASCADE");
}

TEST_F(PgCheckIn, ACachedStatementRecoversFromAnOutsideChangeOfAColumnsType) {
  const auto insert = [&](std::int64_t id) {
    return write([id](PgConnection& db) { db.execute("INSERT INTO t VALUES ($1)", id); });
  };
  value(insert(1));
  admin("ALTER TABLE t ALTER id TYPE bigint");
  EXPECT_TRUE(fails(insert(3'000'000'000), DbError::Sql, "out of range"));
  EXPECT_TRUE(ok(insert(3'000'000'000)));
}

TEST_F(PgCheckIn, ATemporaryTablesShapeDoesNotReachTheNextBorrower) {
  for (const char* make : {"CREATE TEMP TABLE s AS SELECT 1 a", "SELECT 'x' b INTO TEMP s"}) {
    EXPECT_TRUE(ok(write([make](PgConnection& db) {
      db.execute(make);
      db.execute("SELECT * FROM s");
    })));
  }
}

TEST_F(PgCheckIn, CleansUpAfterTheNativeHandle) {
  const std::vector<std::function<void(PGconn*)>> messes{
      [](PGconn* pg) { PQclear(PQexec(pg, "SELECT 1 / 0")); },
      [](PGconn* pg) { PQclear(PQexec(pg, "COPY t FROM STDIN")); },
      [](PGconn* pg) { PQclear(PQexec(pg, "COPY (SELECT generate_series(1, 100000)) TO STDOUT")); },
      [](PGconn* pg) { PQsendQuery(pg, "SELECT 1"); }, [](PGconn* pg) { PQenterPipelineMode(pg); }};
  for (const auto& mess : messes) {
    EXPECT_FALSE(write([&](PgConnection& db) {
      db.execute("INSERT INTO t VALUES (1)");
      mess(db.native_handle());
    }));
    EXPECT_EQ(ask("SELECT count(*) FROM t"), "0");
  }
  EXPECT_TRUE(fails(write(script("COPY t FROM STDIN")), DbError::Sql, "native_handle"));

  value(write([](PgConnection& db) {
    PGconn* const pg = db.native_handle();
    PQclear(PQexec(pg, "COPY t FROM STDIN"));
    PQputCopyData(pg, "1\n2\n", 4);
    PQputCopyEnd(pg, nullptr);
    while (PGresult* result = PQgetResult(pg)) PQclear(result);
    db.execute("INSERT INTO t VALUES (3)");
  }));
  EXPECT_EQ(ids(), "1,2,3");
}

}  // namespace
}  // namespace copool::test
