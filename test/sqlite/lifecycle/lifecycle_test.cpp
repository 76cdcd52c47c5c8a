#include "sqlite/lifecycle/storage_test.hpp"
#include "support/faults.hpp"

namespace copool::test {
namespace {

using Lifecycle = StorageTest;

TEST_F(Lifecycle, NothingButOpenWorksOnAClosedPool) {
  EXPECT_TRUE(fails(await(pool.reset_to_empty()), DbError::Closed));
  EXPECT_TRUE(fails(await(pool.replace_with_file(file)), DbError::Closed));
  EXPECT_TRUE(fails(await(pool.backup_to(file)), DbError::Closed));
  EXPECT_TRUE(fails(await(pool.check_integrity()), DbError::Closed));
  EXPECT_TRUE(ok(await(pool.close())));
  EXPECT_THAT(names_in(dir.path()), IsEmpty());
}

TEST_F(Lifecycle, ReopenChangesTheFileAndTheModeTogether) {
  open_with(1);
  ASSERT_TRUE(ok(await(pool.reopen(make_database("other.db", 2)))));
  EXPECT_EQ(rows(), "2");
  EXPECT_FALSE(fs::exists(beside(file, "-wal")));
  ASSERT_TRUE(ok(await(pool.reopen(":memory:"))));
  EXPECT_EQ(pool.journal_mode(), JournalMode::Memory);
  ASSERT_TRUE(ok(await(pool.reopen(file))));
  EXPECT_EQ(pool.journal_mode(), JournalMode::Wal);
  EXPECT_EQ(rows(), "1");
}

TEST_F(Lifecycle, AFailedReopenLeavesTheOldDatabaseServed) {
  open_with(1);
  write_file(dir / "notes.txt", std::string(500, 'n'));
  EXPECT_TRUE(fails(await(pool.reopen(dir / "no" / "such.db")), DbError::Acquire, "folder"));
  EXPECT_TRUE(fails(await(pool.reopen(dir / "notes.txt")), DbError::Corrupt, "notes.txt"));
  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_EQ(rows(), "1");
}

TEST_F(Lifecycle, AFailedReopenOfTheSameFileSaysThatThePoolIsClosed) {
  bool refuse = false;
  options.on_connect = [&](Connection&, Role) {
    if (refuse) throw std::runtime_error("no");
  };
  open_with(1);
  refuse = true;
  const Result<void> reopened = await(pool.reopen(file));
  ASSERT_TRUE(fails(reopened, DbError::Acquire, "the pool is now closed"));
  EXPECT_TRUE(reopened.error().outcome_unknown());

  refuse = false;
  ASSERT_TRUE(ok(await(pool.reopen(file))));
  EXPECT_EQ(rows(), "1");
}

TEST_F(Lifecycle, AFailedSwapThatCannotOpenTheOldFileAgainSaysThatThePoolIsClosed) {
  bool refuse = false;
  options.on_connect = [&](Connection& db, Role) {
    const bool live = fs::equivalent(sqlite3_db_filename(db.native_handle(), "main"), file);
    if (refuse && live) throw std::runtime_error("no");
  };
  open_with(1);
  Outsider other(file);
  ASSERT_EQ(other.run("SELECT x FROM t"), "1");
  refuse = true;
  const Result<void> reset = await(pool.reset_to_empty());
  ASSERT_TRUE(fails(reset, DbError::Busy, "the pool is now closed"));
  EXPECT_TRUE(reset.error().outcome_unknown());

  refuse = false;
  ASSERT_TRUE(ok(await(pool.reopen(file))));
  EXPECT_EQ(rows(), "1");
}

TEST_F(Lifecycle, ResetLeavesAnEmptyDatabaseWithTheSamePermissions) {
  open_with(1);
  fs::permissions(file, fs::perms(0640));
  ASSERT_TRUE(ok(await(pool.reset_to_empty())));
  EXPECT_EQ(ask("SELECT count(*) FROM sqlite_schema"), "0");
  EXPECT_EQ(fs::status(file).permissions(), fs::perms(0640));
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db", "app.db-shm", "app.db-wal"));
}

TEST_F(Lifecycle, ASwapKeepsASymbolicLinkAndReplacesItsTarget) {
  fs::create_symlink(make_database("real.db", 1), file);
  open();
  ASSERT_TRUE(ok(await(pool.replace_with_file(make_database("new.db", 2)))));
  EXPECT_TRUE(fs::is_symlink(file));
  EXPECT_EQ(Outsider(dir / "real.db").run("SELECT x FROM t"), "2");
}

TEST_F(Lifecycle, AReadOnlyPoolBacksUpButIsNeverSwapped) {
  make_database("app.db", 1);
  options.read_only = true;
  value(try_open(file));
  EXPECT_TRUE(fails(await(pool.reset_to_empty()), DbError::Other, "read_only"));
  ASSERT_TRUE(ok(await(pool.backup_to(dir / "copy"))));
  EXPECT_EQ(Outsider(dir / "copy").run("SELECT x FROM t"), "1");
}

TEST_F(Lifecycle, ADatabaseInMemoryIsBackedUpResetAndRestored) {
  file = ":memory:";
  open_with(1);
  ASSERT_TRUE(ok(await(pool.backup_to(dir / "copy"))));
  ASSERT_TRUE(ok(await(pool.reset_to_empty())));
  EXPECT_EQ(ask("SELECT count(*) FROM sqlite_schema"), "0");
  ASSERT_TRUE(ok(await(pool.replace_with_file(dir / "copy"))));
  EXPECT_TRUE(ok(write(insert(2))));
  EXPECT_EQ(rows(), "1,2");
  EXPECT_TRUE(ok(await(pool.check_integrity())));
}

TEST_F(Lifecycle, ASwapSyncsTheCopyAndTheFolderAroundItsRename) {
  open_with(1);
  std::vector<std::string> steps;
  const StepHook hook([&](std::string_view action, std::string_view path) {
    steps.push_back(
        fmt::format("{} {}", action, path == dir.path() ? "." : fs::path(path).filename().c_str()));
    return false;
  });
  const auto order = [](const std::string& name) {
    return ElementsAre("write in the folder .", "sync staged", "sync .", "rename a file to " + name,
                       "sync .");
  };
  value(await(pool.reset_to_empty()));
  EXPECT_THAT(std::exchange(steps, {}), order("app.db"));
  value(await(pool.backup_to(dir / "copy")));
  EXPECT_THAT(steps, order("copy"));
}

/// The rules that reopen, reset and replace share.
class Drain : public StorageTest, public ::testing::WithParamInterface<std::string_view> {
 protected:
  Drain() {
    options.migrations = {{1, "t", "CREATE TABLE IF NOT EXISTS t(x)"}};
    open_with(1);
  }

  /// Each leads to a database whose `t` is empty.
  Task<Result<void>> start_change(OperationOptions how = {}) {
    Outsider(dir / "other.db").run("CREATE TABLE IF NOT EXISTS t(x)");
    return start(GetParam() == "reopen"  ? pool.reopen(dir / "other.db", how)
                 : GetParam() == "reset" ? pool.reset_to_empty(how)
                                         : pool.replace_with_file(dir / "other.db", how));
  }

  void expect_untouched() {
    EXPECT_EQ(rows(), "1");
    EXPECT_THAT(names_in(dir.path()),
                ElementsAre("app.db", "app.db-shm", "app.db-wal", "other.db"));
  }

  Hold hold;
};

INSTANTIATE_TEST_SUITE_P(Each, Drain, ::testing::Values("reopen", "reset", "replace"),
                         [](const auto& each) { return std::string(each.param); });

TEST_P(Drain, EarlierCallsRunOnTheOldDatabaseAndLaterOnesOnTheNew) {
  int before = -1;
  int after = -1;
  const auto count_into = [](int& n) {
    return [&n](Connection& db) { n = db.query_one<int>("SELECT count(*) FROM t"); };
  };
  auto running = hold_writer(hold);
  auto earlier = start_write(count_into(before));
  auto change = start_change();
  auto later_read = start_read(
      [&](Connection& db) { after = db.query_one<int>("SELECT count(*) FROM t WHERE x = 1"); });
  auto later_write = start_write(insert(2));
  EXPECT_EQ(pool.metrics().readers.waiters, 1);

  hold.release.open();
  for (auto* task : {&running, &earlier, &change, &later_read, &later_write}) {
    EXPECT_TRUE(ok(task->get()));
  }
  EXPECT_EQ(before, 1);
  EXPECT_EQ(after, 0);
  EXPECT_EQ(rows(), "2");
}

TEST_P(Drain, LaterCallsKeepTheirCheckoutDeadline) {
  auto running = hold_writer(hold);
  auto change = start_change();
  auto later = start_read(sql("SELECT 1"), {.checkout_timeout = 1s});
  advance(1s);
  EXPECT_TRUE(fails(later.get(), DbError::Timeout, "checkout"));
  hold.release.open();
  EXPECT_TRUE(ok(change.get()));
}

TEST_P(Drain, NothingIsTouchedIfEarlierCallsDoNotEnd) {
  auto running = hold_reader(hold, {.timeout = no_timeout});
  auto change = start_change();
  auto later = start_read(sql("SELECT x FROM t"), {no_timeout, no_timeout});
  run_until([&] {
    clock->advance(options.run_timeout);  // the drain starts only when the copy is ready
    return change.done();
  });
  EXPECT_TRUE(fails(change.get(), DbError::Timeout, "twice the run timeout"));
  EXPECT_TRUE(ok(later.get()));
  expect_untouched();
  hold.release.open();
  EXPECT_TRUE(ok(running.get()));
}

TEST_P(Drain, NothingIsTouchedAfterATimeoutOrACancellation) {
  auto running = hold_writer(hold);
  auto timed = start_change({.timeout = 1s});
  advance(1s);
  EXPECT_TRUE(fails(timed.get(), DbError::Timeout));
  auto cancelled = start_change();
  cancelled.cancel();
  EXPECT_TRUE(fails(cancelled.get(), DbError::Cancelled));
  hold.release.open();
  EXPECT_TRUE(ok(running.get()));
  expect_untouched();
}

TEST_P(Drain, CloseFailsAChangeThatHasNotBegun) {
  auto running = hold_writer(hold);
  auto first = start_change();
  auto second = start_change();
  auto closing = start(pool.close());
  EXPECT_TRUE(fails(second.get(), DbError::Closed));
  hold.release.open();
  EXPECT_TRUE(ok(closing.get()));
  EXPECT_TRUE(first.done());
}

TEST_P(Drain, ClearsTheCorruptFlag) {
  pool.mark_corrupt();
  auto change = start_change();
  auto later = start_write(insert(2));
  EXPECT_TRUE(ok(change.get()));
  EXPECT_TRUE(ok(later.get()));
  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_EQ(rows(), "2");
}

}  // namespace
}  // namespace copool::test
