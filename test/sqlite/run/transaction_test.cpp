#include "sqlite/db_test.hpp"
#include "support/faults.hpp"

#include <spdlog/fmt/fmt.h>

#include <boost/asio/use_future.hpp>

namespace copool::test {
namespace {

using ::testing::HasSubstr;

int native(Connection& db, const char* script) {
  return sqlite3_exec(db.native_handle(), script, nullptr, nullptr, nullptr);
}

class TransactionTest : public DbTest {
 protected:
  TransactionTest() {
    options.readers = 1;
    open();
  }
};

TEST_F(TransactionTest, AClosureMayReturnAnything) {
  struct NoDefault {
    explicit NoDefault(int n) : number(std::make_unique<int>(n)) {}
    std::unique_ptr<int> number;
  };
  EXPECT_EQ(*value(await(pool.try_write([](auto&) { return NoDefault(4); }))).number, 4);
  const Result<int> flat = await(pool.try_read([](Connection&) -> Result<int> { return 5; }));
  EXPECT_EQ(value(flat), 5);
  EXPECT_EQ(log.text(), "") << "a healthy pool says nothing";
}

TEST_F(TransactionTest, AReturnedErrorRollsBack) {
  const auto result = await(pool.try_write([](Connection& db) -> Result<int> {
    insert(1)(db);
    return std::unexpected(DbError(DbError::Other, "no funds"));
  }));
  EXPECT_TRUE(fails(result, DbError::Other, "no funds"));
  EXPECT_EQ(rows(), "");
}

TEST_F(TransactionTest, ABestEffortReadLogsItsErrorAndGivesNothing) {
  const auto ask = [&](const char* query) {
    return await(pool.read([&](Connection& db) { return db.query_one<int>(query); }));
  };
  EXPECT_EQ(ask("SELECT 3"), 3);
  EXPECT_EQ(ask("SELECT x FROM missing"), std::nullopt);
  EXPECT_THAT(log.text(), HasSubstr("no such table: missing"));
  EXPECT_TRUE(await(pool.read([](Connection&) {})));
}

TEST_F(TransactionTest, ManyThrowsRollBackAndCostNoCapacity) {
  for (int i = 0; i < 10; ++i) {
    const Result<void> result = (i % 4 < 2 ? start_write([i](Connection& db) {
                                  insert(i)(db);
                                  if (i % 2 == 0) throw std::logic_error("oops");
                                  throw i;
                                })
                                           : start_read([i](Connection&) { throw i; }))
                                    .get();
    ASSERT_TRUE(fails(result, DbError::Interact, i % 4 == 0 ? "oops" : "not a std::exception"));
    EXPECT_ANY_THROW(std::rethrow_exception(result.error().exception()));
  }
  EXPECT_EQ(rows(), "");
  const DbPoolMetrics metrics = pool.metrics();
  EXPECT_EQ(metrics.readers.idle + metrics.writer.idle, 2U);
  EXPECT_EQ(metrics.readers.total_destroyed + metrics.writer.total_destroyed, 0U);
}

TEST_F(TransactionTest, TwoPoolsOnOneFileLoseNoIncrement) {
  options.busy_timeout = no_timeout;  // one pool may keep the lock for all of its writes
  open();
  value(write(insert(0)));
  DbPool other(io.get_executor(), {.busy_timeout = no_timeout});
  value(await(other.open(file)));
  const Closure increment = [](Connection& db) {
    db.execute("UPDATE t SET x = ?", db.query_one<int>("SELECT x FROM t") + 1);
  };
  std::vector<Task<Result<void>>> calls;
  for (int i = 0; i < 500; ++i) {
    calls.push_back(start_write(increment));
    calls.push_back(start(other.try_write(increment)));
  }
  for (auto& call : calls) ASSERT_TRUE(ok(call.get()));
  EXPECT_EQ(rows(), "1000");
}

TEST_F(TransactionTest, ADeferredForeignKeyFailsTheCommit) {
  value(write(sql(family)));
  const Result<void> result = write(sql("INSERT INTO t VALUES (1); INSERT INTO child VALUES (9)"));
  ASSERT_TRUE(fails(result, DbError::Sql, "FOREIGN KEY"));
  EXPECT_FALSE(result.error().outcome_unknown());
  value(write(insert(2)));
  EXPECT_EQ(rows(), "2");
}

TEST_F(TransactionTest, AStatementThatFailsAsItsRowsAreAbandonedFailsTheCall) {
  value(write(sql(family)));
  const Closure first_row = [](Connection& db) {
    db.query<int>("INSERT INTO child VALUES (9) RETURNING parent");
  };
  EXPECT_TRUE(fails(write(first_row, {.transaction = false}), DbError::Sql, "FOREIGN KEY"));
}

TEST_F(TransactionTest, AFullDatabaseIsReportedEvenIfTheClosureSwallowsIt) {
  const char* const big = "INSERT INTO t VALUES (zeroblob(1000000))";
  const std::array<Closure, 3> fills{[&](Connection& db) { db.execute(big); },
                                     [&](Connection& db) {
                                       EXPECT_THROW(db.execute(big), SqlError);
                                       EXPECT_THROW(insert(2)(db), SqlError);
                                     },
                                     [&](Connection& db) {
                                       EXPECT_THROW(db.execute(big), SqlError);
                                       EXPECT_NE(native(db, "INSERT INTO t VALUES (2)"), SQLITE_OK);
                                     }};
  for (const Closure& fill : fills) {
    const Result<void> result = write([&](Connection& db) {
      db.execute("PRAGMA max_page_count = 5");
      insert(1)(db);
      fill(db);
    });
    ASSERT_TRUE(fails(result, DbError::Sql, "full"));
    EXPECT_EQ(result.error().sqlite_code(), SQLITE_FULL);
    EXPECT_EQ(rows(), "");
  }
  EXPECT_TRUE(ok(write(sql(big)))) << "the pragma lasted for its call";
}

TEST_F(TransactionTest, WorkAfterASwallowedRollbackIsNotCommitted) {
  value(write(sql("CREATE UNIQUE INDEX once ON t(x)")));
  const Result<void> result = write([](Connection& db) {
    insert(1)(db);
    native(db, "INSERT OR ROLLBACK INTO t VALUES (1)");
    native(db, "SAVEPOINT s; INSERT INTO t VALUES (2)");
  });
  EXPECT_TRUE(fails(result, DbError::Sql, "rolled back"));
  EXPECT_EQ(rows(), "");
}

TEST_F(TransactionTest, ASwallowedConstraintErrorLeavesTheRestToCommit) {
  value(write([](Connection& db) {
    sql("CREATE UNIQUE INDEX once ON t(x); INSERT INTO t VALUES (1)")(db);
    EXPECT_THROW(insert(1)(db), SqlError);
    insert(2)(db);
  }));
  EXPECT_EQ(rows(), "1,2");
}

TEST_F(TransactionTest, AnErrorThatRestsOnAnUnsyncedRowWaitsForTheSync) {
  options.vfs = hooked_vfs();
  options.shared_sync = SharedSync::On;
  open();
  value(write(sql("CREATE UNIQUE INDEX once ON t(x)")));
  for (const int x : {1, 2}) {
    const int synced = x == 1 ? SQLITE_OK : SQLITE_IOERR_FSYNC;
    Hold sync;
    const VfsHook hook([&](const Io& asked, const VfsHook::Perform& perform) {
      if (asked.op != Io::Op::Sync) return perform();
      sync.here();
      return synced;
    });
    // The first waits until the others are queued, so that the writer leaves its sync to another.
    Hold first_write;
    auto first = start_write([&](Connection& db) {
      insert(x)(db);
      first_write.here();
    });
    auto duplicate = start_write(insert(x));
    Hold last_write;
    auto last = start_write([&](Connection&) { last_write.here(); });
    first_write.release.open();
    last_write.reached.wait();
    poll();
    EXPECT_FALSE(duplicate.done());

    sync.release.open();
    last_write.release.open();
    EXPECT_EQ(duplicate.get().error().sqlite_code(),
              synced == SQLITE_OK ? SQLITE_CONSTRAINT_UNIQUE : SQLITE_IOERR_FSYNC);
    EXPECT_EQ(first.get().has_value(), synced == SQLITE_OK);
    std::ignore = last.get();
  }
}

TEST_F(TransactionTest, TransactionControlIsRefusedEvenAfterItWasAllowed) {
  const auto executing = [](std::vector<std::string> statements) -> Closure {
    return [statements](Connection& db) {
      for (const std::string& statement : statements) db.execute(statement);
    };
  };
  value(write(executing({"BEGIN", "COMMIT", "BEGIN", "ROLLBACK"}), {.transaction = false}));
  for (const char* control : {"BEGIN", "COMMIT", "ROLLBACK"}) {
    EXPECT_TRUE(fails(write(executing({"INSERT INTO t VALUES (1)", control})), DbError::Sql,
                      std::string(control) + " is refused"));
  }
  EXPECT_EQ(rows(), "");
}

TEST_F(TransactionTest, ACommitThatSlipsPastIsVetoedAndTheGuardsComeBack) {
  const Result<void> result = write([](Connection& db) {
    insert(1)(db);
    sqlite3_set_authorizer(db.native_handle(), nullptr, nullptr);
    native(db, "COMMIT");
  });
  EXPECT_TRUE(fails(result, DbError::Sql));
  EXPECT_EQ(rows(), "");
  EXPECT_TRUE(fails(write(sql("COMMIT")), DbError::Sql, "refused"));
}

TEST_F(TransactionTest, WithoutATransactionVacuumWorksAndAnOpenBeginIsRolledBack) {
  EXPECT_TRUE(fails(write(sql("VACUUM")), DbError::Sql));
  EXPECT_TRUE(ok(write(sql("INSERT INTO t VALUES (1); VACUUM"), {.transaction = false})));
  EXPECT_TRUE(fails(write(sql("BEGIN; INSERT INTO t VALUES (2)"), {.transaction = false}),
                    DbError::Interact, "left its transaction open"));
  EXPECT_EQ(rows(), "1");
}

TEST_F(TransactionTest, WhatAClosureLeavesOpenDoesNotPinTheNextRead) {
  value(write(sql("INSERT INTO t VALUES (0), (0)")));
  sqlite3* kept = nullptr;
  const Closure half_step = [&](Connection& db) {
    sqlite3_stmt* statement = nullptr;
    if (kept == nullptr) kept = db.native_handle();
    sqlite3_prepare_v2(kept, "SELECT x FROM t", -1, &statement, nullptr);
    EXPECT_EQ(sqlite3_step(statement), SQLITE_ROW);
  };
  const Closure begin = [](Connection& db) { native(db, "BEGIN; SELECT x FROM t"); };

  int round = 0;
  for (const bool transaction : {true, false}) {
    for (const Closure& leak : {half_step, half_step, begin}) {
      std::ignore = read(leak, {.transaction = transaction});
      value(write(sql(fmt::format("UPDATE t SET x = {}", ++round))));
      EXPECT_EQ(ask("SELECT max(x) FROM t"), std::to_string(round));
    }
  }
}

TEST_F(TransactionTest, AReaderCannotWrite) {
  EXPECT_TRUE(fails(read(insert(1)), DbError::Sql, "read-only, as in try_read"));
  for (const bool transaction : {true, false}) {
    for (const char* script :
         {"INSERT INTO t VALUES (1)", "PRAGMA query_only = OFF; INSERT INTO t VALUES (1)",
          "CREATE TEMP TABLE t AS SELECT 'fake' x"}) {
      EXPECT_TRUE(fails(read(sql(script), {.transaction = transaction}), DbError::Sql)) << script;
      EXPECT_EQ(rows(), "");
    }
  }
}

TEST_F(TransactionTest, NothingThatAClosureSetsReachesTheNextCaller) {
  value(write(sql(family)));
  for (const char* script :
       {"CREATE TEMP TABLE t(x)", "CREATE TABLE temp.t(x)",
        "CREATE TEMP TRIGGER no BEFORE INSERT ON t BEGIN SELECT RAISE(IGNORE); END",
        "PRAGMA query_only = ON", "ATTACH ':memory:' AS extra",
        "PRAGMA foreign_keys = OFF; INSERT INTO child VALUES (1)"}) {
    value(write(sql(script), {.transaction = false}));
    value(write(sql("DELETE FROM t; INSERT INTO t VALUES (1)")));
    EXPECT_EQ(rows(), "1") << script;
    EXPECT_TRUE(fails(write(sql("INSERT INTO child VALUES (2)")), DbError::Sql, "FOREIGN KEY"));
    EXPECT_TRUE(fails(write(sql("SELECT * FROM extra.sqlite_schema")), DbError::Sql));
  }
  value(read(sql("PRAGMA case_sensitive_like = ON")));
  EXPECT_EQ(ask("SELECT 'a' LIKE 'A'"), "1");
}

TEST_F(TransactionTest, ThePragmasThatThePromisesRestOnAreRefused) {
  for (const char* pragma : {"synchronous = OFF", "main.JOURNAL_MODE = off", "busy_timeout(9)",
                             "locking_mode = EXCLUSIVE", "hard_heap_limit = 1"}) {
    EXPECT_TRUE(fails(write(sql(std::string("PRAGMA ") + pragma), {.transaction = false}),
                      DbError::Sql, "is refused"));
  }
  value(write(sql("PRAGMA journal_mode; PRAGMA table_info(t); PRAGMA user_version = 3")));
  EXPECT_EQ(pool.metrics().writer.total_created, 1U) << "these leave the connection as it was";
}

TEST_F(TransactionTest, AttachingAForeignFileDoesNotCondemnTheDatabase) {
  write_file(dir / "junk", std::string(4096, 'x'));
  const auto attach = [&](Connection& db) {
    db.execute("ATTACH ? AS junk", (dir / "junk").native());
  };
  EXPECT_TRUE(fails(write(attach, {.transaction = false}), DbError::Sql, "not a database"));
  EXPECT_FALSE(pool.is_corrupt());
}

TEST_F(TransactionTest, AReadSeesOneSnapshotAndEveryEarlierCommit) {
  Hold hold;
  auto first = start_read([&](Connection& db) {
    EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM t"), 0);
    hold.here();
    EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM t"), 0);
  });
  hold.reached.wait();
  Outsider(file).run("INSERT INTO t VALUES (1)");
  auto second =
      start_read([](Connection& db) { EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM t"), 1); });
  hold.release.open();
  EXPECT_TRUE(ok(first.get()));
  EXPECT_TRUE(ok(second.get()));
  EXPECT_EQ(Outsider(file).run("PRAGMA wal_checkpoint(TRUNCATE)"), "0,0,0") << "an idle reader";
}

TEST_F(TransactionTest, ReadsThatWereQueuedTogetherShareASnapshot) {
  Hold hold;
  auto blocker = hold_reader(hold);
  auto first = start_read([&](Connection& db) {
    db.execute("SELECT * FROM t");
    Outsider(file).run("INSERT INTO t VALUES (1)");
  });
  auto second =
      start_read([](Connection& db) { EXPECT_EQ(db.query_one<int>("SELECT count(*) FROM t"), 0); });
  hold.release.open();
  EXPECT_TRUE(ok(second.get()));
  EXPECT_EQ(rows(), "1");
}

TEST_F(TransactionTest, ANestedCallThatCanNeverBeServedFailsAtOnce) {
  const Closure nothing = [](Connection&) {};
  const auto nested_read = [&] { return pool.async_read(nothing, asio::use_future).get(); };
  const auto nested_write = [&] { return pool.async_write(nothing, asio::use_future).get(); };
  value(write([&](Connection&) {
    EXPECT_TRUE(fails(nested_write(), DbError::Interact, "inside a closure"));
    EXPECT_TRUE(ok(nested_read()));
  }));
  value(read([&](Connection&) {
    EXPECT_TRUE(fails(nested_read(), DbError::Interact, "inside a closure"));
    EXPECT_TRUE(ok(nested_write()));
  }));
}

}  // namespace
}  // namespace copool::test
