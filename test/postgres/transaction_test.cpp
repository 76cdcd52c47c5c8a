#include "postgres/pg_fixture.hpp"

namespace copool::test {
namespace {

using namespace std::string_literals;
using ::testing::HasSubstr;
using ::testing::Not;

class PgTransactions : public PgEveryWayTest {};
RUN_EVERY_WAY(PgTransactions);

TEST_P(PgTransactions, RollBackOnAnyThrow) {
  const auto result = write([](PgConnection& db) {
    db.execute("INSERT INTO t VALUES (1)");
    throw 42;
  });
  ASSERT_TRUE(fails(result, DbError::Interact));
  EXPECT_THROW(std::rethrow_exception(result.error().exception()), int);
  value(write(script("INSERT INTO t VALUES (2)")));
  EXPECT_EQ(ids(), "2");
}

TEST_P(PgTransactions, FailThoughTheClosureSwallowsTheError) {
  const auto result = write([](PgConnection& db) {
    db.execute("INSERT INTO t VALUES (1)");
    EXPECT_THROW(db.execute("INSERT INTO t VALUES (1)"), SqlError);
    EXPECT_THROW(db.execute("INSERT INTO t VALUES (2)"), SqlError);
  });
  ASSERT_TRUE(fails(result, DbError::Sql, "duplicate key"));
  EXPECT_EQ(result.error().sqlstate(), "23505");
  EXPECT_EQ(ids(), "");
}

TEST_P(PgTransactions, RefuseToBeEndedByTheClosure) {
  for (const char* sql : {"COMMIT", "/**/ end", "; Rollback", "ABORT", "BEGIN", "START TRANSACTION",
                          "COMMIT AND CHAIN", "PREPARE TRANSACTION 'x'"}) {
    const auto direct = [&](PgConnection& db) { db.execute(sql); };
    EXPECT_TRUE(fails(write(direct), DbError::Sql, "cannot begin or end")) << sql;
    EXPECT_TRUE(fails(write(script("INSERT INTO t VALUES (1);"s + sql)), DbError::Sql, "cannot"));
  }
  EXPECT_EQ(ids(), "");

  const auto native =
      write([](PgConnection& db) { PQclear(PQexec(db.native_handle(), "COMMIT")); });
  ASSERT_TRUE(fails(native, DbError::Interact, "ended its transaction"));
  EXPECT_TRUE(native.error().outcome_unknown());
}

TEST_P(PgTransactions, ReportACommitThatTheServerRefuses) {
  admin("CREATE TABLE child(id int REFERENCES t DEFERRABLE INITIALLY DEFERRED)");
  for (const bool transaction : {true, false}) {
    const auto result = write(script("SELECT pg_advisory_lock(1); INSERT INTO child VALUES (1)"),
                              {.transaction = transaction});
    ASSERT_TRUE(fails(result, DbError::Sql, "foreign key"));
    EXPECT_FALSE(result.error().outcome_unknown());
    EXPECT_EQ(ask("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'"), "0");
  }
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgTransactions, ADeferredTriggerCannotQuoteABoundValue) {
  admin(
      "CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'bad %', NEW.id; "
      "END$$;"
      "CREATE CONSTRAINT TRIGGER no AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE "
      "FUNCTION no()");
  const auto check = [&](const std::string& before, const std::string& after) {
    const auto insert = [&](PgConnection& db) {
      db.execute_script(before);
      db.execute("INSERT INTO t VALUES ($1)", 4711);
      db.execute_script(after);
    };
    const auto result = write(insert, {.transaction = before.empty()});
    ASSERT_TRUE(fails(result, DbError::Sql, "deferred trigger")) << after;
    EXPECT_THAT(result.error().message(), Not(HasSubstr("4711")));
  };
  check("", "");
  check("", "set constraints all immediate");
  check("BEGIN", "commit;");
  check("BEGIN", "/* done */ END");
}

TEST_P(PgTransactions, CanBeGivenUp) {
  const CallOptions bare{.transaction = false};
  value(write(script("VACUUM t; BEGIN; INSERT INTO t VALUES (1); COMMIT"), bare));
  EXPECT_TRUE(
      fails(write(script("INSERT INTO t VALUES (2); BEGIN; INSERT INTO t VALUES (3)"), bare),
            DbError::Interact, "left a transaction open"));
  EXPECT_EQ(ids(), "1,2");
}

TEST_P(PgTransactions, ReadOneSnapshotAndWriteNothing) {
  value(read([&](PgConnection& db) {
    EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM t"), 0);
    admin("INSERT INTO t VALUES (1)");
    EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM t"), 0);
  }));
  EXPECT_TRUE(fails(read(script("DELETE FROM t")), DbError::Sql, "read-only"));
  EXPECT_TRUE(fails(read(script("DELETE FROM t"), {.transaction = false}), DbError::Sql, "read-o"));
  EXPECT_TRUE(fails(read(script("SET TRANSACTION READ WRITE; DELETE FROM t")), DbError::Sql));
  value(write(script("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; INSERT INTO t VALUES (2)")));
  EXPECT_EQ(ids(), "1,2");
}

TEST_P(PgTransactions, CommitEachStatementAloneWhenGivenUp) {
  const auto steps = [&](PgConnection& db) {
    db.execute("SET work_mem = '77MB'");
    const auto first = db.query_one<std::string>("INSERT INTO t VALUES (1) RETURNING now()::text");
    EXPECT_EQ(ids(), "1");
    EXPECT_THROW(db.execute("INSERT INTO t VALUES (1)"), SqlError);
    const std::string between = admin("SELECT now()");
    EXPECT_TRUE(db.query_one<bool>("SELECT now() > $1 AND now() > $2", first, between));
    db.execute_script(R"(CREATE INDEX CONCURRENTLY ON t(id);
                         DO $$ BEGIN INSERT INTO t VALUES (2); COMMIT; END $$;
                         BEGIN; INSERT INTO t VALUES (3); ROLLBACK AND CHAIN;
                         INSERT INTO t VALUES (4); END)");
    EXPECT_EQ(db.query_one<std::string>("SHOW work_mem"), "77MB");
    throw std::runtime_error("too late to undo");
  };
  EXPECT_TRUE(fails(write(steps, {.transaction = false}), DbError::Interact, "too late"));
  EXPECT_EQ(ids(), "1,2,4");
  EXPECT_EQ(log.text(), "");
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgTransactions, TakeTheIsolationLevelOfTheCall) {
  const auto level = [&](bool writes, CallOptions options) {
    std::string found;
    const Closure show = [&](PgConnection& db) {
      found = db.query_one<std::string>("SELECT current_setting('transaction_isolation')");
    };
    value(writes ? write(show, options) : read(show, options));
    return found;
  };
  for (const bool writes : {true, false}) {
    for (const auto& [asked, name] : {std::pair{PgIsolation::ReadCommitted, "read committed"},
                                      {PgIsolation::RepeatableRead, "repeatable read"},
                                      {PgIsolation::Serializable, "serializable"}}) {
      EXPECT_EQ(level(writes, {.isolation = asked}), name);
      EXPECT_EQ(level(writes, {.transaction = false, .isolation = asked}), name);
    }
    EXPECT_EQ(level(writes, {}), writes ? "read committed" : "repeatable read");
  }

  pool = open({.settings = {{"default_transaction_isolation", "serializable"}}});
  EXPECT_EQ(level(true, {}), "serializable");
  EXPECT_EQ(level(true, {.isolation = PgIsolation::ReadCommitted}), "read committed");
  EXPECT_EQ(level(false, {}), "repeatable read");
}

TEST_P(PgTransactions, AReadSeesARewrittenTableIfItLocksFirstOrLowersItsIsolation) {
  pool = open({.settings = {{"work_mem", "9MB"}}});  // which must not take the snapshot either
  const auto count_behind = [&](const char* rewrite, const char* first, CallOptions options) {
    admin("TRUNCATE t; INSERT INTO t VALUES (1), (2)");
    const Observer other(primary);
    other("BEGIN;"s + rewrite);
    int count = -1;
    const Closure count_rows = [&](PgConnection& db) {
      db.execute_script(first);
      count = db.query_one<int>("SELECT count(*) FROM t");
    };
    auto call = start(pool.try_read(count_rows, options));
    await_sessions("relation", 1);
    other("COMMIT");
    value(call.get());
    return count;
  };
  for (const char* rewrite : {"TRUNCATE t; INSERT INTO t VALUES (3), (4)",
                              "ALTER TABLE t ALTER id TYPE int USING id + 1"}) {
    EXPECT_EQ(count_behind(rewrite, "", {}), 0) << "the manual says so";
    EXPECT_EQ(
        count_behind(
            rewrite,
            "SET LOCAL idle_in_transaction_session_timeout = 0; LOCK t IN ACCESS SHARE MODE", {}),
        2);
    EXPECT_EQ(count_behind(rewrite, "", {.isolation = PgIsolation::ReadCommitted}), 2);
  }
  EXPECT_TRUE(fails(read(script("LOCK t IN ACCESS SHARE MODE; SET transaction_read_only = off")),
                    DbError::Sql, "before any query"));
}

TEST_P(PgTransactions, ASerializableReadStopsAWriteThatWouldContradictIt) {
  admin("CREATE TABLE batch(n int); INSERT INTO batch VALUES (1)");
  const Observer late(primary);
  late("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT n FROM batch");
  admin("BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE batch SET n = 2; COMMIT");
  // The read sees batch 1 closed and empty, so nothing may be added to it any more.
  EXPECT_EQ(ask("(SELECT n FROM batch) || ' ' || (SELECT count(*) FROM t)",
                {.isolation = PgIsolation::Serializable}),
            "2 0");
  EXPECT_THROW(late("INSERT INTO t VALUES (1); COMMIT"), std::runtime_error);
}

Result<std::expected<int, std::errc>> refuse_after_insert(PgConnection& db) {
  db.execute("INSERT INTO t SELECT count(*) + 1 FROM t");
  return std::expected<int, std::errc>(std::unexpect, std::errc::permission_denied);
}

TEST_P(PgTransactions, AnErrorOfTheClosuresOwnTypeCommitsAndWarnsOrUnderStrictRollsBack) {
  const Closure in_savepoint = [](PgConnection& db) {
    EXPECT_FALSE(db.savepoint([&] { return *refuse_after_insert(db); }));
  };
  for (const bool strict : {true, false}) {
    pool = open({.strict = strict});
    EXPECT_EQ(value(await(pool.try_write(refuse_after_insert))).error(),
              std::errc::permission_denied);
    EXPECT_EQ(ids(), strict ? "" : "1");
    value(write(in_savepoint));
    EXPECT_EQ(ids(), strict ? "" : "1,2");
    EXPECT_EQ(log.text().contains("transaction_test.cpp"), !strict);
  }
}

}  // namespace
}  // namespace copool::test
