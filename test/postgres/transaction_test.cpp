#include "postgres/pg_fixture.hpp"

namespace copool::test {
namespace {

using namespace std::string_literals;
using ::testing::HasSubstr;
using ::testing::Not;

using PgTransactions = PgTest;

TEST_F(PgTransactions, RollBackOnAnyThrow) {
  const auto result = write([](PgConnection& db) {
    db.execute("INSERT INTO t VALUES (1)");
    throw 42;
  });
  ASSERT_TRUE(fails(result, DbError::Interact));
  EXPECT_THROW(std::rethrow_exception(result.error().exception()), int);
  value(write(script("INSERT INTO t VALUES (2)")));
  EXPECT_EQ(ids(), "2");
}

TEST_F(PgTransactions, FailThoughTheClosureSwallowsTheError) {
  const auto result = write([](PgConnection& db) {
    db.execute("INSERT INTO t VALUES (1)");
    EXPECT_THROW(db.execute("INSERT INTO t VALUES (1)"), SqlError);
    EXPECT_THROW(db.execute("INSERT INTO t VALUES (2)"), SqlError);
  });
  ASSERT_TRUE(fails(result, DbError::Sql, "duplicate key"));
  EXPECT_EQ(result.error().sqlstate(), "23505");
  EXPECT_EQ(ids(), "");
}

TEST_F(PgTransactions, RefuseToBeEndedByTheClosure) {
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

TEST_F(PgTransactions, ReportACommitThatTheServerRefuses) {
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

TEST_F(PgTransactions, ADeferredTriggerCannotQuoteABoundValue) {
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

TEST_F(PgTransactions, CanBeGivenUp) {
  const CallOptions bare{.transaction = false};
  value(write(script("VACUUM t; BEGIN; INSERT INTO t VALUES (1); COMMIT"), bare));
  EXPECT_TRUE(
      fails(write(script("INSERT INTO t VALUES (2); BEGIN; INSERT INTO t VALUES (3)"), bare),
            DbError::Interact, "left a transaction open"));
  EXPECT_EQ(ids(), "1,2");
}

TEST_F(PgTransactions, ReadOneSnapshotAndWriteNothing) {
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

}  // namespace
}  // namespace copool::test
