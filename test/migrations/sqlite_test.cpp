#include "migrations/migration_test.hpp"

namespace copool::test {
namespace {

TEST_F(Migrations, RunOnceEachInOrderOfVersion) {
  ASSERT_TRUE(ok(open_at({step(20), step(1)})));
  ASSERT_TRUE(ok(open_at({step(20), step(1)})));
  ASSERT_TRUE(ok(open_at({step(1), step(20), {21, "code", insert(21)}})));
  EXPECT_EQ(rows(), "1,20,21");
  EXPECT_EQ(ask("SELECT group_concat(version || ' ' || name) FROM _copool_migrations"),
            "1 step 1,20 step 20,21 code");
}

TEST_F(Migrations, RunBeforeAnyCallThatWaitsForTheOpen) {
  options.migrations = {step(1)};
  pool = DbPool(io.get_executor(), options);
  auto opening = start(pool.open(file));
  EXPECT_EQ(rows(), "1");
  EXPECT_TRUE(ok(opening.get()));
}

TEST_F(Migrations, RunAtEverySwap) {
  value(open_at({step(1)}));
  value(write(insert(100)));
  value(await(pool.backup_to(dir / "old.db")));
  value(open_at({step(1), step(2)}));

  value(await(pool.reset_to_empty()));
  EXPECT_EQ(rows(), "1,2");
  value(await(pool.replace_with_file(dir / "old.db")));
  EXPECT_EQ(rows(), "1,100,2");
  EXPECT_EQ(Outsider(dir / "old.db").run("SELECT x FROM t"), "1,100");
  value(await(pool.reopen(":memory:")));
  EXPECT_EQ(rows(), "1,2");
}

TEST_F(Migrations, AFailingStepLeavesNothingOfItselfAndIsNamed) {
  const auto throws = [](Connection& db) {
    insert(2)(db);
    throw std::runtime_error("out of ideas");
  };
  const auto returns = [](Connection& db) -> Result<void> {
    insert(2)(db);
    return std::unexpected(DbError(DbError::Other, "not today"));
  };
  EXPECT_TRUE(fails(open_at({step(1), {2, "typo", "INSERT INTO t VALUES (2);\nSELEC 1"}, step(3)}),
                    DbError::Sql, "migration 2 (\"typo\") failed: line 2"));
  EXPECT_TRUE(fails(open_at({step(1), {2, "", throws}}), DbError::Interact, "out of ideas"));
  EXPECT_TRUE(fails(open_at({step(1), {2, "", returns}}), DbError::Other, "not today"));
  EXPECT_TRUE(fails(open_at({step(1), {2, "", "INSERT INTO t VALUES (2); COMMIT"}}), DbError::Sql,
                    "COMMIT is refused"));
  EXPECT_TRUE(fails(read(sql("SELECT 1")), DbError::Closed));

  ASSERT_TRUE(ok(open_at({step(1), step(2)})));
  EXPECT_EQ(rows(), "1,2");
}

TEST_F(Migrations, AScriptIsReadAsEditorsSaveItOrRefused) {
  EXPECT_TRUE(fails(open_at({{1, "", "CREATE TABLE t(x);\nINSERT INTO t VALUES ('Zo\xEB')"}}),
                    DbError::Sql, "line 2 of the SQL text is not UTF-8"));
  ASSERT_TRUE(ok(open_at({{1, "", "\uFEFFCREATE TABLE t(x);\r\nINSERT INTO t VALUES ('Zoë')"}})));
  EXPECT_EQ(rows(), "Zoë");
}

TEST_F(Migrations, ASourceThatCannotBeMigratedIsNotRestored) {
  value(open_at({{1, "table", "CREATE TABLE t(x); INSERT INTO t VALUES (1)"}}));
  EXPECT_TRUE(fails(await(pool.replace_with_file(make_database("other.db", 2))), DbError::Sql,
                    "already exists"));
  EXPECT_EQ(rows(), "1");
}

TEST_F(Migrations, ABadListIsRefusedBeforeAFileIsMade) {
  EXPECT_TRUE(fails(open_at({step(1), {1, "again", ""}}), DbError::Other, "duplicate version"));
  EXPECT_TRUE(fails(open_at({step(-1)}), DbError::Other, "negative version"));
  EXPECT_THAT(names_in(dir.path()), IsEmpty());
}

TEST_F(Migrations, ADatabaseNewerThanTheProgramIsRefused) {
  value(open_at({step(1), step(2)}));
  EXPECT_TRUE(fails(open_at({step(1)}), DbError::Other, "newer than this program"));
  value(await(pool.open(dir / "fresh.db")));
  EXPECT_TRUE(fails(await(pool.replace_with_file(file)), DbError::Other, "newer than"));
  EXPECT_EQ(rows(), "1");
}

TEST_F(Migrations, AStepSlippedInBelowTheLastAppliedIsRefused) {
  value(open_at({step(1), step(3)}));
  EXPECT_TRUE(fails(open_at({step(1), step(2), step(3)}), DbError::Other, "never applied"));
}

TEST_F(Migrations, AReadOnlyPoolOnlyChecksThem) {
  value(open_at({step(1)}));
  options.read_only = true;
  EXPECT_TRUE(ok(open_at({step(1)})));
  EXPECT_TRUE(fails(open_at({step(1), step(2)}), DbError::Other, "lacks migration 2"));
}

TEST_F(Migrations, ARunningStepCanBeCancelled) {
  Latch running;
  const auto slow = [&](Connection& db) {
    insert(2)(db);
    running.open();
    db.execute(endless);
  };
  options.migrations = {step(1), {2, "slow", slow}};
  pool = DbPool(io.get_executor(), options);
  auto opening = start(pool.open(file));
  running.wait();
  opening.cancel();
  EXPECT_TRUE(fails(opening.get(), DbError::Cancelled));
  EXPECT_EQ(Outsider(file).run("SELECT x FROM t"), "1");
}

TEST_F(Migrations, AStepsPragmasAndTemporaryTablesDoNotReachCallers) {
  value(open_at({step(1), {2, "", "PRAGMA recursive_triggers = ON; CREATE TEMP TABLE t(x)"}}));
  value(write([](Connection& db) {
    EXPECT_FALSE(db.query_one<bool>("PRAGMA recursive_triggers"));
    EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM t"), 1);
  }));
}

TEST_F(Migrations, StepsShareNoConnectionState) {
  const auto scratch = [](int version) -> Migration {
    return {
        version, "",
        fmt::format("CREATE TEMP TABLE scratch(x); INSERT INTO t SELECT {} + recursive_triggers "
                    "FROM pragma_recursive_triggers; PRAGMA recursive_triggers = ON",
                    version)};
  };
  ASSERT_TRUE(ok(open_at({step(1), scratch(10), scratch(20), step(30)})));
  EXPECT_EQ(rows(), "1,10,20,30");
  EXPECT_EQ(value(await(pool.try_write(
                [](Connection& db) { return db.query_one<int>("PRAGMA foreign_keys"); }))),
            1);
  value(await(pool.reset_to_empty()));
  EXPECT_EQ(rows(), "1,10,20,30");
  value(await(pool.reopen(":memory:")));
  EXPECT_EQ(rows(), "1,10,20,30");
}

TEST_F(Migrations, ALockThatDelaysTheNewConnectionIsWaitedFor) {
  int connects = 0;
  options.on_connect = [&](Connection&, Role role) {
    if (role == Role::Writer && ++connects == 2) throw SqlError({DbError::Busy, "locked"});
  };
  ASSERT_TRUE(ok(open_at({{1, "", "CREATE TEMP TABLE t(x)"}, step(2)})));
  EXPECT_EQ(connects, 3);
  EXPECT_EQ(rows(), "2");
}

TEST_F(Migrations, AGenericLambdaIsAStepForSqlite) {
  const auto generic = [](auto& db) {
    db.execute("INSERT INTO t VALUES (?)", db.last_insert_rowid());
  };
  value(open_at({step(0), {1, "generic", generic}}));
  value(write(step(7)));
  EXPECT_EQ(rows(), "0,0,7");
}

}  // namespace
}  // namespace copool::test
