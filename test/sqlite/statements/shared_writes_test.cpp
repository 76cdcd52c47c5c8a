// Quick one-statement writes share a transaction, and nobody can tell but for the speed.

#include "sqlite/statements/statement_test.hpp"

namespace copool::test {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;

class SharedWrites : public StatementTest {
 protected:
  using Write = decltype(execute(""));

  static Write add(int x) { return execute("INSERT INTO t VALUES ($1)", x); }

  /// Opens the pool, runs `schema`, and lets `add` and each of `quick` prove quick. Then it empties
  /// `t`.
  void open_and_prove(std::string_view schema = "", std::vector<Write> quick = {}) {
    options.durability = Durability::Normal;
    open_with_users();
    value(write(sql(schema)));
    quick.push_back(add(0));
    for (int run = 0; run < many_runs; ++run) {
      for (const Write& statement : quick) value(await(pool.try_write(statement)));
    }
    value(write(sql("DELETE FROM t")));
  }

  /// Queues the writes while the writer is busy. Returns "ok" or the error of each, and counts the
  /// commits that they took.
  std::vector<std::string> queue_together(const std::vector<Write>& writes, CallOptions call = {}) {
    Hold hold;
    auto holder = hold_writer(hold);
    std::vector<Task<Result<std::int64_t>>> tasks;
    tasks.reserve(writes.size());
    for (const Write& statement : writes) tasks.push_back(start(pool.try_write(statement, call)));
    const std::uint64_t before = pool.metrics().commits + 1;
    hold.release.open();

    std::vector<std::string> outcomes;
    for (auto& task : tasks) {
      const Result<std::int64_t> result = task.get();
      outcomes.push_back(result ? "ok" : result.error().message());
    }
    value(holder.get());
    commits = pool.metrics().commits - before;
    return outcomes;
  }

  std::uint64_t commits = 0;
};

TEST_F(SharedWrites, TakeOneCommitInArrivalOrder) {
  open_and_prove();
  EXPECT_THAT(queue_together({add(1), add(2), add(3)}), ElementsAre("ok", "ok", "ok"));
  EXPECT_EQ(commits, 1);
  EXPECT_EQ(rows(), "1,2,3");
}

TEST_F(SharedWrites, AreNotForAStatementThatIsNewSlowOrOutsideATransaction) {
  const Write slow = execute("UPDATE users SET credit = credit + 1");
  open_and_prove("", {slow});
  queue_together({add(1), execute("INSERT INTO t VALUES (2)"), add(3)});
  EXPECT_EQ(commits, 3);
  queue_together({add(4), slow, add(5)});
  EXPECT_EQ(commits, 3);
  queue_together({add(6), add(7)}, {.transaction = false});
  EXPECT_EQ(commits, 2);
  EXPECT_EQ(rows(), "1,2,3,4,5,6,7");
}

/// How a write fails on its second row, after it has changed its first.
struct PartialFailure {
  const char* name;
  const char* schema;
  const char* update;
  const char* error;
};

class SharedWriteThatFails : public SharedWrites,
                             public ::testing::WithParamInterface<PartialFailure> {};

// `p` has the rows 1 and 2. The argument 1 keeps each update valid, and 'x' breaks its second row.
INSTANTIATE_TEST_SUITE_P(
    Statements, SharedWriteThatFails,
    ::testing::Values(
        PartialFailure{"Check", "p(id, n CHECK (n <> 'x'))", "UPDATE", "CHECK"},
        PartialFailure{"OrFail", "p(id, n CHECK (n <> 'x'))", "UPDATE OR FAIL", "CHECK"},
        PartialFailure{"OrRollback", "p(id, n CHECK (n <> 'x'))", "UPDATE OR ROLLBACK", "CHECK"},
        PartialFailure{"StrictType", "p(id INT, n INT) STRICT", "UPDATE", "cannot store TEXT"},
        PartialFailure{"ForeignKey", "p(id, n REFERENCES users)", "UPDATE", "FOREIGN KEY"},
        PartialFailure{"DeferredKey", "p(id, n REFERENCES users DEFERRABLE INITIALLY DEFERRED)",
                       "UPDATE", "FOREIGN KEY"},
        PartialFailure{"RaiseFail",
                       "p(id, n); CREATE TRIGGER veto AFTER UPDATE ON p WHEN new.n = 'x' "
                       "BEGIN SELECT RAISE(FAIL, 'vetoed'); END",
                       "UPDATE", "vetoed"},
        PartialFailure{"Function", "p(id, n CHECK (json(n) IS NOT NULL))", "UPDATE",
                       "malformed JSON"}),
    [](const auto& each) { return each.param.name; });

TEST_P(SharedWriteThatFails, LeavesNothingAndSparesTheOthers) {
  const std::string update =
      fmt::format("{} p SET n = CASE id WHEN 1 THEN n + 1 ELSE $1 END", GetParam().update);
  open_and_prove(
      fmt::format("CREATE TABLE {}; INSERT INTO p VALUES (1, 1), (2, 1)", GetParam().schema),
      {execute(update, 1)});
  queue_together({add(1), execute(update, 1)});
  ASSERT_EQ(commits, 1);
  const std::string before = ask("SELECT group_concat(n) FROM p");

  EXPECT_THAT(queue_together({add(2), execute(update, "x"), add(3)}),
              ElementsAre("ok", HasSubstr(GetParam().error), "ok"));
  EXPECT_EQ(ask("SELECT group_concat(n) FROM p"), before);
  EXPECT_EQ(rows(), "1,2,3");
}

TEST_F(SharedWrites, ADuplicateKeyFailsAloneAndCostsNoFurtherCommit) {
  open_and_prove();
  value(write(sql("CREATE UNIQUE INDEX once ON t(x)")));
  for (int x = 1; x <= 3; ++x) value(await(pool.try_write(add(x))));
  EXPECT_THAT(queue_together({add(4), add(4), add(5)}),
              ElementsAre("ok", HasSubstr("UNIQUE"), "ok"));
  EXPECT_EQ(commits, 1);
  EXPECT_EQ(rows(), "1,2,3,4,5");
}

TEST_F(SharedWrites, ARowThatCannotBeReturnedUndoesItsWrite) {
  open_and_prove();
  const auto returning = [](const auto& x) {
    return query_one<int>("INSERT INTO t VALUES ($1) RETURNING x", x);
  };
  const auto without_rows = query_one<int>(add(0).sql(), 9);
  for (int x = 1; x <= 3; ++x) EXPECT_EQ(value(await(pool.try_write(returning(x)))), x);
  EXPECT_TRUE(fails(await(pool.try_write(returning("text"))), DbError::Sql, "integer"));
  EXPECT_FALSE(await(pool.try_write(without_rows)));
  EXPECT_EQ(rows(), "1,2,3");
}

TEST_F(SharedWrites, GoOnAfterAChangeOfSchema) {
  // SQLite resolves the function before it asks whether the table may be updated.
  const Write update = execute("UPDATE users SET credit = abs(credit) + 1 WHERE id = 1");
  open_and_prove("", {update});
  Outsider(file).run("ALTER TABLE users ADD COLUMN age");
  EXPECT_THAT(queue_together({update, add(1), update}), ElementsAre("ok", "ok", "ok"));
  EXPECT_EQ(value(fetch(credit_of(1))), 10 + many_runs + 2);
  EXPECT_EQ(rows(), "1");
}

TEST_F(SharedWrites, AreNotForAStatementWhoseTriggerCallsTheUsersCode) {
  std::atomic<int> calls = 0;
  options.on_connect = [&](Connection& db, Role) {
    const auto count = [](sqlite3_context* call, int, sqlite3_value**) {
      ++*static_cast<std::atomic<int>*>(sqlite3_user_data(call));
    };
    sqlite3_create_function(db.native_handle(), "mine", 0, SQLITE_UTF8, &calls, count, nullptr,
                            nullptr);
  };
  open_and_prove();
  value(write(sql("CREATE TRIGGER tell AFTER INSERT ON t BEGIN SELECT mine(); END")));
  EXPECT_THAT(queue_together({add(1), add(2), add(3), add(4), add(5)}), ::testing::Each("ok"));
  EXPECT_EQ(commits, 5);
  EXPECT_EQ(calls, 5);
  EXPECT_EQ(rows(), "1,2,3,4,5");
}

TEST_F(SharedWrites, NeverWaitForAClosureThatWasQueuedLater) {
  open_with_users();
  for (int run = 0; run < many_runs; ++run) value(await(pool.try_write(add(0))));
  for (const bool batched : {false, true}) {
    Hold first;
    Hold later;
    auto holder = hold_writer(first);
    auto statement = start(batched ? pool.try_write_batched(add(1)) : pool.try_write(add(1)));
    const Closure wait = [&](Connection&) { later.here(); };
    auto closure = batched ? start_batched(wait) : start_write(wait);
    first.release.open();

    EXPECT_EQ(value(statement.get()), 1);
    EXPECT_FALSE(closure.done());
    later.release.open();
    value(closure.get());
  }
}

TEST_F(SharedWrites, OneThatIsStoppedWritesNothingAndSparesTheOthers) {
  const auto add_last = [](std::int64_t last) {
    return execute("INSERT INTO t " + count_to(0).sql(), last);
  };
  open_and_prove("", {add_last(1)});
  for (const bool cancel : {false, true}) {
    Hold hold;
    auto holder = hold_writer(hold);
    const std::uint64_t checkouts = pool.metrics().writer.total_checkouts;
    auto earlier = start(pool.try_write(add(1)));
    auto stopped = start(pool.try_write(add_last(INT64_MAX), {.timeout = 1s}));
    auto later = start(pool.try_write(add(2)));
    hold.release.open();
    run_until([&] { return pool.metrics().writer.total_checkouts == checkouts + 2; });
    cancel ? stopped.cancel() : advance(1s);

    EXPECT_TRUE(fails(stopped.get(), cancel ? DbError::Cancelled : DbError::Timeout));
    EXPECT_EQ(value(earlier.get()), 1);
    EXPECT_EQ(value(later.get()), 1);
  }
  EXPECT_EQ(rows(), "1,2,1,2");
}

}  // namespace
}  // namespace copool::test
