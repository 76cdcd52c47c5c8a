#include "sqlite/connection/mistakes/mistake_test.hpp"

namespace copool::test {
namespace {

constexpr std::string_view remedy = "`.transaction = false`";
const std::string keys_off = "PRAGMA foreign_keys = OFF;";
const std::string rebuild = R"(
  CREATE TABLE fresh(id INTEGER PRIMARY KEY, name);
  INSERT INTO fresh SELECT id, name FROM parent;
  DROP TABLE parent;
  ALTER TABLE fresh RENAME TO parent;)";

class IgnoredForeignKeys : public MistakeTest {
 protected:
  /// Parent 1 has a child, and parent 2 has none.
  void make_family(std::string_view action = "ON DELETE CASCADE") {
    open();
    value(write(sql(fmt::format(R"(
      DROP TABLE IF EXISTS child; DROP TABLE IF EXISTS parent;
      CREATE TABLE parent(id INTEGER PRIMARY KEY, name);
      CREATE TABLE child(parent REFERENCES parent {});
      INSERT INTO parent VALUES (1, 'a'), (2, 'b'); INSERT INTO child VALUES (1))",
                                action))));
  }
  std::string children() { return ask("SELECT coalesce(group_concat(parent), '') FROM child"); }
};
WITH_AND_WITHOUT_STRICT(IgnoredForeignKeys);

TEST_P(IgnoredForeignKeys, RebuildingAParentFailsAndChangesNoChild) {
  for (const char* action : {"ON DELETE CASCADE", "ON DELETE SET NULL", "ON DELETE RESTRICT", "",
                             "DEFERRABLE INITIALLY DEFERRED"}) {
    make_family(action);
    const Closure script = sql(keys_off + rebuild + "PRAGMA foreign_keys = ON");
    EXPECT_TRUE(fails(write(script), DbError::Sql, remedy)) << action;
    EXPECT_FALSE(start_batched(script).get()) << action;
    EXPECT_EQ(children(), "1") << action;
  }
}

TEST_P(IgnoredForeignKeys, EveryWayToSetOffAnActionFails) {
  make_family("ON DELETE CASCADE ON UPDATE CASCADE");
  value(write(sql("CREATE TRIGGER purge AFTER INSERT ON t BEGIN DELETE FROM parent; END")));
  for (const char* statement :
       {"DELETE FROM parent", "DELETE FROM parent RETURNING id", "UPDATE parent SET id = id + 10",
        "REPLACE INTO parent VALUES (1, 'c')", "INSERT INTO t VALUES (1)"}) {
    const Closure swallow = [&](Connection& db) {
      db.execute("pragma FOREIGN_KEYS(0)");
      db.execute(statement);
      EXPECT_THROW(db.execute("SELECT * FROM [Child]"), SqlError);
    };
    EXPECT_TRUE(fails(write(swallow), DbError::Sql, remedy)) << statement;
    EXPECT_EQ(children(), "1") << statement;
  }
}

TEST_P(IgnoredForeignKeys, AStatementThatWasCachedWhileTheyWereOffIsWatchedToo) {
  make_family();
  const auto remove = [](int id) -> Closure {
    return [id](Connection& db) {
      db.execute(keys_off);
      db.execute("DELETE FROM parent WHERE id = ?", id);
    };
  };
  value(write(remove(2), {.transaction = false}));
  EXPECT_TRUE(fails(write(remove(1)), DbError::Sql, remedy));
  EXPECT_EQ(children(), "1");
}

TEST_P(IgnoredForeignKeys, AnAttachedDatabaseIsWatchedOnlyWhereItIsUsed) {
  make_family();
  value(try_open(dir / "other.db"));
  const std::string attach = fmt::format("ATTACH '{}' AS a;", file.native());
  EXPECT_TRUE(ok(write(sql(attach + keys_off + "DETACH a"))));
  EXPECT_TRUE(fails(write(sql(attach + keys_off + "DELETE FROM a.parent")), DbError::Sql, remedy));
}

TEST_P(IgnoredForeignKeys, ALegacyRenameThatWouldRedirectTheChildrenFails) {
  make_family();
  EXPECT_TRUE(fails(
      write(sql(keys_off + "PRAGMA legacy_alter_table = ON; ALTER TABLE parent RENAME TO old")),
      DbError::Sql, remedy));
}

TEST_P(IgnoredForeignKeys, InsideTheClosuresOwnTransactionItFailsToo) {
  make_family();
  for (const std::string& script :
       {fmt::format("BEGIN; {} {} COMMIT", keys_off, rebuild),
        fmt::format("BEGIN; {} COMMIT; DELETE FROM parent", keys_off)}) {
    EXPECT_TRUE(fails(write(sql(script), {.transaction = false}), DbError::Sql, remedy));
    EXPECT_EQ(children(), "1");
  }
}

TEST_P(IgnoredForeignKeys, AScriptInWhichItMakesNoDifferenceStillWorks) {
  make_family();
  value(write(
      sql("CREATE TRIGGER audit AFTER DELETE ON parent BEGIN INSERT INTO t VALUES (old.id); END")));
  value(write(sql(keys_off + "DELETE FROM parent WHERE id = 2; UPDATE parent SET name = 'c'")));
  EXPECT_EQ(rows(), "2");
  value(write(sql(keys_off + "DELETE FROM child;" + rebuild + "PRAGMA foreign_keys = ON")));
  EXPECT_THAT(log.text(), HasSubstr(remedy));

  value(write(sql(keys_off + R"(
    INSERT INTO child VALUES (1); PRAGMA foreign_keys = ON; DELETE FROM parent)")));
  EXPECT_EQ(children(), "") << "it was turned on again first";
  EXPECT_EQ(pool.metrics().writer.total_created, 1U);
}

TEST_P(IgnoredForeignKeys, EmptyingOrDroppingTheParentAndThenTheChildStillWorks) {
  for (const std::string wipe : {"DELETE FROM parent; DELETE FROM t; DELETE FROM main.\"child\";",
                                 "DROP TABLE parent; DROP TABLE IF EXISTS [CHILD];"}) {
    make_family();
    EXPECT_TRUE(ok(write(sql(keys_off + wipe + "PRAGMA foreign_keys = ON"))));
    make_family();
    EXPECT_TRUE(
        ok(write(sql(fmt::format("BEGIN; {} {} COMMIT", keys_off, wipe)), {.transaction = false})));
  }
}

TEST_P(IgnoredForeignKeys, ThatDoesNotExcuseAChildThatIsUsedFirstOrNotWhollyEmptied) {
  make_family();
  value(write(sql("CREATE VIEW everyone AS SELECT parent FROM child")));
  for (const char* rest :
       {"INSERT INTO t SELECT * FROM child; DROP TABLE child",
        "INSERT INTO t SELECT * FROM everyone; DROP TABLE child",
        "DELETE FROM child WHERE parent = 2", "SAVEPOINT s; DELETE FROM child; ROLLBACK TO s",
        "PRAGMA foreign_keys = ON; PRAGMA foreign_keys = OFF"}) {
    EXPECT_TRUE(fails(write(sql(keys_off + "DELETE FROM parent;" + rest)), DbError::Sql, remedy))
        << rest;
    EXPECT_EQ(children(), "1") << rest;
  }
}

TEST_P(IgnoredForeignKeys, TheRemedyWorksAndLastsForItsCallOnly) {
  make_family();
  value(write(sql(keys_off + "BEGIN;" + rebuild + "COMMIT"), {.transaction = false}));
  EXPECT_EQ(children(), "1");
  EXPECT_TRUE(fails(write(sql("INSERT INTO child VALUES (9)")), DbError::Sql, "FOREIGN KEY"));
  EXPECT_EQ(log.text(), "");
}

TEST_P(IgnoredForeignKeys, AMigrationMayTurnThemOffAndOn) {
  make_family();
  options.migrations = {{1, "rebuild", keys_off + rebuild + "PRAGMA foreign_keys = ON"},
                        {2, "seed", "PRAGMA foreign_keys = ON; INSERT INTO child VALUES (2)"}};
  open();
  EXPECT_EQ(children(), "1,2");
  EXPECT_EQ(log.text(), "");
}

TEST_P(IgnoredForeignKeys, TurningThemOnIsReportedIfAWriteFollows) {
  options.foreign_keys = false;
  make_family();
  value(write(sql(keys_off + rebuild + "PRAGMA foreign_keys = ON")));
  EXPECT_EQ(log.text(), "");
  EXPECT_TRUE(
      reported(write(sql("PRAGMA foreign_keys = ON; INSERT INTO child VALUES (9)")), remedy));
}

TEST_P(IgnoredForeignKeys, EndingADeferralThatLeavesAnOrphanIsReported) {
  make_family("");
  const auto deferred = [](const std::string& script) {
    return sql("PRAGMA defer_foreign_keys = ON;" + script + "PRAGMA defer_foreign_keys = OFF");
  };
  value(write(deferred(rebuild)));
  EXPECT_EQ(log.text(), "");
  EXPECT_TRUE(
      reported(write(deferred("INSERT INTO child VALUES (9);")), "child has no parent row"));
  EXPECT_EQ(children(), strict ? "1" : "1,9");
}

TEST_P(IgnoredForeignKeys, OnTheNativeHandleItIsReported) {
  make_family();
  const Closure native = [](Connection& db) {
    sqlite3_exec(db.native_handle(), keys_off.c_str(), nullptr, nullptr, nullptr);
  };
  EXPECT_TRUE(reported(write(native), remedy));
}

}  // namespace
}  // namespace copool::test
