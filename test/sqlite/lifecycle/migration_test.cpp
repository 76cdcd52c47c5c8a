#include "sqlite/lifecycle/storage_test.hpp"
#include "support/child.hpp"

#include <list>

namespace copool::test {
namespace {

/// A step that shows in `t` each time that it runs.
Migration step(int version) {
  return {version, fmt::format("step {}", version),
          fmt::format("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES ({})", version)};
}

/// Opens each file that it is told to, with five migrations.
const Part server("server", [](const Part::Args& args, Channel& parent) {
  asio::io_context io;
  DbPool pool(io.get_executor(),
              {.journal = args.at(0) == "wal" ? JournalMode::Wal : JournalMode::Delete,
               .migrations = {step(1), step(2), step(3), step(4), step(5)}});
  parent.say("ready");
  while (const auto file = parent.hear()) {
    const Result<void> opened = Task(io, pool.reopen(*file)).get();
    parent.say(opened ? "open" : opened.error().message());
  }
});

class Migrations : public StorageTest {
 protected:
  Result<void> open_at(std::vector<Migration> migrations) {
    options.migrations = std::move(migrations);
    return try_open(file);
  }
};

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
  EXPECT_TRUE(fails(open_at({step(0)}), DbError::Other, "below 1"));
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

const Migration cascade(1, "cascade", R"(
  CREATE TABLE parent(id INTEGER PRIMARY KEY);
  CREATE TABLE child(parent REFERENCES parent ON DELETE CASCADE);
  INSERT INTO parent VALUES (1);
  INSERT INTO child VALUES (1), (1))");

TEST_F(Migrations, RebuildingAParentTableKeepsItsChildren) {
  const Migration rebuild(2, "rebuild", R"(
    CREATE TABLE new_parent(id INTEGER PRIMARY KEY, name TEXT);
    INSERT INTO new_parent(id) SELECT id FROM parent;
    DROP TABLE parent;
    ALTER TABLE new_parent RENAME TO parent)");
  ASSERT_TRUE(ok(open_at({cascade, rebuild})));
  EXPECT_EQ(ask("SELECT count(*) FROM child"), "2");
  value(write(sql("DELETE FROM parent")));  // foreign keys are on again
  EXPECT_EQ(ask("SELECT count(*) FROM child"), "0");
}

TEST_F(Migrations, AStepThatLeavesOrphansFails) {
  EXPECT_TRUE(fails(open_at({cascade, {2, "purge", "DELETE FROM parent"}}), DbError::Sql,
                    "a foreign key of child has no parent row in parent"));
  EXPECT_EQ(Outsider(file).run("SELECT id FROM parent"), "1");
}

TEST_F(Migrations, AStepsPragmasAndTemporaryTablesDoNotReachCallers) {
  value(open_at({step(1), {2, "", "PRAGMA recursive_triggers = ON; CREATE TEMP TABLE t(x)"}}));
  value(write([](Connection& db) {
    EXPECT_FALSE(db.query_one<bool>("PRAGMA recursive_triggers"));
    EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM t"), 1);
  }));
}

TEST_F(Migrations, ProcessesThatStartTogetherApplyEachStepOnce) {
  for (const std::string mode : {"wal", "delete"}) {
    std::list<Child> servers;
    for (int i = 0; i < 3; ++i) servers.emplace_back(server, Part::Args{mode}).hear();
    for (int round = 0; round < 15; ++round) {
      const fs::path fresh = dir / fmt::format("{}-{}.db", mode, round);
      for (Child& child : servers) child.say(fresh);
      for (Child& child : servers) ASSERT_EQ(child.hear(), "open");
      ASSERT_EQ(Outsider(fresh).run("SELECT x FROM t"), "1,2,3,4,5");
    }
  }
}

}  // namespace
}  // namespace copool::test
