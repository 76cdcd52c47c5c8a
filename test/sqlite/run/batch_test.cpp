#include "sqlite/db_test.hpp"

namespace copool::test {
namespace {

class BatchTest : public DbTest {
 protected:
  BatchTest() {
    open();
    value(write(sql(family)));
    value(write(sql("CREATE UNIQUE INDEX once ON t(x)")));
  }

  /// Queues `insert(1)`, `middle` and `insert(3)` as one batch, and starts it.
  void start_around(const Closure& middle, CallOptions call = {}) {
    Hold hold;
    auto blocker = hold_writer(hold);
    const auto counted = [this](int x) -> Closure {
      return [this, x](Connection& db) {
        ++runs;
        insert(x)(db);
      };
    };
    members = {start_batched(counted(1)), start_batched(middle, call), start_batched(counted(3))};
    commits_before = pool.metrics().commits + 1;
    hold.release.open();
    value(blocker.get());
  }

  /// The middle member's result, once the others have committed exactly once.
  Result<void> finish() {
    EXPECT_TRUE(ok(members[0].get()));
    EXPECT_TRUE(ok(members[2].get()));
    Result<void> middle = members[1].get();
    EXPECT_EQ(rows(), middle ? "1,2,3" : "1,3");
    return middle;
  }

  Result<void> around(const Closure& middle) {
    value(write(sql("DELETE FROM t")));
    runs = 0;
    start_around(middle);
    return finish();
  }
  std::uint64_t commits() { return pool.metrics().commits - commits_before; }

  std::vector<Task<Result<void>>> members;
  std::uint64_t commits_before = 0;
  int runs = 0;
};

TEST_F(BatchTest, QueuedWritesShareOneCommit) {
  EXPECT_TRUE(ok(around(insert(2))));
  EXPECT_EQ(commits(), 1U);
}

TEST_F(BatchTest, AMemberThatFailsIsRolledBackAlone) {
  for (const auto& [script, cause] : std::initializer_list<std::pair<std::string, std::string>>{
           {"INSERT INTO t VALUES (1)", "UNIQUE"},
           {"INSERT INTO child VALUES (9)", "FOREIGN KEY"},
           {"PRAGMA defer_foreign_keys = ON", "refused"},
           {"RELEASE _copool", "refused"},
           {"COMMIT", "refused"}}) {
    EXPECT_TRUE(fails(around(sql("INSERT INTO t VALUES (2);" + script)), DbError::Sql, cause));
    EXPECT_EQ(runs, 2) << script;
  }
  const Closure throws = [](Connection& db) {
    db.savepoint(insert(2));
    throw 1;
  };
  EXPECT_TRUE(fails(around(throws), DbError::Interact));
  EXPECT_EQ(commits(), 1U);
}

TEST_F(BatchTest, WhenSqliteRollsBackEverythingTheOthersRunAgainAlone) {
  value(
      write(sql("CREATE TRIGGER no AFTER INSERT ON t WHEN new.x = 99 "
                "BEGIN SELECT RAISE(ROLLBACK, 'never 99'); END")));
  for (const auto& [script, cause] : std::initializer_list<std::pair<std::string, std::string>>{
           {"INSERT OR ROLLBACK INTO t VALUES (2), (2)", "UNIQUE"},
           {"INSERT INTO t VALUES (99)", "never 99"},
           {"PRAGMA max_page_count = 9; INSERT INTO t VALUES (zeroblob(1000000))", "full"}}) {
    EXPECT_TRUE(fails(around(sql(script)), DbError::Sql, cause));
    EXPECT_EQ(runs, 3) << script;
  }
}

TEST_F(BatchTest, AnErrorThatRestedOnALostSiblingIsNotReported) {
  Hold hold;
  auto blocker = hold_writer(hold);
  bool first_run = true;
  auto fickle =
      start_batched([&](Connection& db) { insert(std::exchange(first_run, false) ? 1 : 7)(db); });
  auto duplicate = start_batched(insert(1));
  auto wrecker = start_batched(sql("INSERT OR ROLLBACK INTO t VALUES (2), (2)"));
  hold.release.open();
  EXPECT_TRUE(ok(duplicate.get()));
  EXPECT_TRUE(fails(wrecker.get(), DbError::Sql));
  EXPECT_EQ(rows(), "7,1");
}

TEST_F(BatchTest, NoResultIsDeliveredBeforeTheBatchCommits) {
  Hold hold;
  start_around([&](Connection& db) {
    insert(2)(db);
    hold.here();
  });
  hold.reached.wait();
  members[0].cancel();  // too late: its work is in the transaction
  poll();
  EXPECT_FALSE(members[0].done());
  hold.release.open();
  EXPECT_TRUE(ok(finish()));
}

TEST_F(BatchTest, AMemberCancelledTooLateIsNotRunAgain) {
  Hold hold;
  start_around([&](Connection& db) {
    hold.here();
    db.execute("INSERT OR ROLLBACK INTO t VALUES (1)");
  });
  hold.reached.wait();
  members[0].cancel();
  hold.release.open();
  EXPECT_TRUE(fails(members[0].get(), DbError::Cancelled));
  EXPECT_TRUE(ok(members[2].get()));
  EXPECT_EQ(rows(), "3");
}

TEST_F(BatchTest, AMemberCancelledBetweenStatementsIsRolledBackAlone) {
  Hold hold;
  start_around([&](Connection& db) {
    insert(2)(db);
    hold.here();
  });
  hold.reached.wait();
  members[1].cancel();
  hold.release.open();
  EXPECT_TRUE(fails(finish(), DbError::Cancelled));
  EXPECT_EQ(runs, 2);
}

TEST_F(BatchTest, AMemberInterruptedInAWriteTakesNoOtherWithIt) {
  Latch running;
  start_around(
      [&](Connection& db) {
        running.open();
        db.execute(fmt::format("INSERT INTO t {}", endless));
      },
      {.timeout = 1s});
  running.wait();
  advance(1s);
  EXPECT_TRUE(fails(finish(), DbError::Timeout));
}

TEST_F(BatchTest, AMembersPragmaDoesNotReachTheNext) {
  EXPECT_TRUE(ok(around(sql("INSERT INTO t VALUES (2); CREATE TEMP TABLE t(x)"))));
}

}  // namespace
}  // namespace copool::test
