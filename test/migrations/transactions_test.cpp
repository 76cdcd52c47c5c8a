// Scripts with their own BEGIN and COMMIT, and steps outside a transaction.

#include "migrations/migration_test.hpp"
#include "support/advice.hpp"

namespace copool::test {
namespace {

TEST_F(Migrations, AScriptWithItsOwnTransactionIsStillAllOrNothing) {
  options.strict = true;
  const std::string wrapped = R"(
    PRAGMA foreign_keys = OFF; begin /* ; */ immediate transaction;
    CREATE TRIGGER twice AFTER INSERT ON t WHEN new.x = 2 BEGIN
      INSERT INTO t SELECT CASE WHEN 1 THEN 'a; COMMIT; b' END; -- ; END;
    END;
    SAVEPOINT s; INSERT INTO t VALUES (0); ROLLBACK TO s;
    INSERT INTO t VALUES (2); COMMIT;
    BEGIN; INSERT INTO t VALUES (3); END; PRAGMA foreign_keys = ON;)";
  EXPECT_TRUE(fails(open_at({step(1), {2, "", wrapped + "SELEC"}}), DbError::Sql, "line 8"));
  EXPECT_EQ(Outsider(file).run("SELECT x FROM t"), "1");
  ASSERT_TRUE(ok(open_at({step(1), {2, "", wrapped}})));
  EXPECT_EQ(rows(), "1,2,a; COMMIT; b,3");
}

TEST_F(Migrations, OtherTransactionControlGetsAdviceThatAMigrationCanFollow) {
  const std::string advice = "a script whose first line is `-- no-transaction`";
  for (const char* script : {"COMMIT; VACUUM; BEGIN", "BEGIN; ROLLBACK", "BEGIN; BEGIN; COMMIT",
                             "BEGIN\nDELETE FROM t; COMMIT", "VACUUM"}) {
    EXPECT_TRUE(fails(open_at({step(1), {2, "", script}}), DbError::Sql, advice)) << script;
  }
  EXPECT_TRUE(fails(open_at({step(1), {2, "", sql("BEGIN")}}), DbError::Sql, advice));
  EXPECT_TRUE(fails(open_at({step(1), {2, "", "BEGIN; DELETE FROM t;"}}), DbError::Sql,
                    "it has no COMMIT"));

  ASSERT_TRUE(ok(open_at({step(1), {2, "", "-- no-transaction\nBEGIN; ROLLBACK; VACUUM"}})));
  EXPECT_EQ(rows(), "1");
  EXPECT_TRUE(fails(write(sql("BEGIN")), DbError::Sql, "`.transaction = false`"));
}

TEST_F(Migrations, AStepOutsideATransactionCanChangeTheFilesFormat) {
  options.strict = true;
  value(open_at({step(1), {2, "", "-- no-transaction\nPRAGMA auto_vacuum = FULL; VACUUM"}}));
  EXPECT_EQ(ask("SELECT * FROM pragma_auto_vacuum"), "1");
  value(await(pool.reset_to_empty()));
  EXPECT_EQ(ask("SELECT * FROM pragma_auto_vacuum"), "1");
}

TEST_F(Migrations, AStepThatFailsHalfWayBlocksUntilAnOperatorDecides) {
  options.migration_rules.wait_timeout = 0s;
  const std::string half = "-- no-transaction\nINSERT INTO t VALUES (2);";
  const Result<void> failed = open_at({step(1), {2, "it's", half + "SELEC"}, step(3)});
  ASSERT_TRUE(fails(failed, DbError::Sql, "part of it may be stored"));
  EXPECT_TRUE(failed.error().outcome_unknown());
  EXPECT_EQ(logged("To have it run again"), 1U);

  const std::vector<Migration> fixed{step(1), {2, "it's", half}, step(3)};
  const Result<void> blocked = open_at(fixed);
  ASSERT_TRUE(fails(blocked, DbError::Busy, "is still running or was interrupted"));
  EXPECT_TRUE(fails(open_at({step(1)}), DbError::Other, "newer than this program"));
  Outsider(file).run("DELETE FROM t WHERE x = 2;" +
                     advised_sql(blocked.error().message(), "DELETE"));
  ASSERT_TRUE(ok(open_at(fixed)));
  EXPECT_EQ(rows(), "1,2,3");
}

TEST_F(Migrations, AStepThatFailsBeforeItChangesAnythingLeavesNoMark) {
  for (const char* script : {"VACUM", "BEGIN; INSERT INTO t VALUES (2); SELEC"}) {
    const Result<void> failed =
        open_at({step(1), {2, "", std::string("-- no-transaction\n") + script}});
    ASSERT_TRUE(fails(failed, DbError::Sql, "syntax error"));
    EXPECT_FALSE(failed.error().outcome_unknown());
  }
  EXPECT_TRUE(ok(open_at({step(1), step(2)})));
}

}  // namespace
}  // namespace copool::test
