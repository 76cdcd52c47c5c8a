#include "sqlite/lifecycle/storage_test.hpp"
#include "support/faults.hpp"

#include <thread>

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

class Backup : public StorageTest {
 protected:
  Backup() {
    open_with(1);
    value(write(sql(ballast)));
  }
  const fs::path copy = dir / "copy";
};

TEST_F(Backup, ReportsProgressAndGivesOnePlainFile) {
  std::vector<Progress> seen;
  const auto note = [&](Progress progress) { seen.push_back(progress); };
  write_file(copy, "an older file");
  ASSERT_TRUE(ok(await(pool.backup_to(copy, {.progress = note}))));
  ASSERT_GT(seen.size(), 2);
  EXPECT_LT(seen.front().done, seen.back().done);
  EXPECT_EQ(seen.back().done, seen.back().total);
  EXPECT_EQ(Outsider(copy).run("PRAGMA journal_mode; PRAGMA integrity_check; SELECT x FROM t"),
            "delete,ok,1");
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db", "app.db-shm", "app.db-wal", "copy"));
}

TEST_F(Backup, LeavesTheOlderOneIfItIsCancelledOrItsCallbackThrows) {
  make_database("copy", 7);
  Hold hold;
  const auto pause = [&](Progress) { hold.here(); };
  auto backup = start(pool.backup_to(copy, {.progress = pause}));
  hold.reached.wait();
  backup.cancel();
  hold.release.open();
  EXPECT_TRUE(fails(backup.get(), DbError::Cancelled));

  const auto refuse = [](Progress) { throw std::runtime_error("enough"); };
  EXPECT_TRUE(
      fails(await(pool.backup_to(copy, {.progress = refuse})), DbError::Interact, "enough"));
  EXPECT_EQ(Outsider(copy).run("SELECT x FROM t"), "7");
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db", "app.db-shm", "app.db-wal", "copy"));
}

TEST_F(Backup, RefusesTargetsThatItWouldHarm) {
  fs::create_symlink(file, dir / "link");
  for (const fs::path& target : {file, beside(file, "-wal"), dir / "link"}) {
    EXPECT_TRUE(fails(await(pool.backup_to(target)), DbError::Other, "live database"));
  }
  EXPECT_TRUE(fails(await(pool.backup_to(dir / "no" / "copy")), DbError::Other, "No such file"));
  EXPECT_TRUE(fails(await(pool.backup_to("")), DbError::Other, "empty"));
  fs::create_directory(dir / "folder");
  EXPECT_TRUE(fails(await(pool.backup_to(dir / "folder")), DbError::Other, "Is a directory"));

  Outsider user(copy);
  user.run("PRAGMA journal_mode = WAL; CREATE TABLE theirs(x)");
  EXPECT_TRUE(fails(await(pool.backup_to(copy)), DbError::Busy, "open in another"));
  EXPECT_EQ(rows(), "1");
}

class Corruption : public StorageTest {
 protected:
  void open_damaged() {
    damage(make_database("app.db", 1));
    value(try_open(file));
    watch();
  }
  void watch() {
    pool.set_corruption_callback([this, home = std::this_thread::get_id()](bool corrupt) {
      EXPECT_EQ(std::this_thread::get_id(), home);
      told.push_back(corrupt);
    });
  }
  std::vector<fs::path> kept_aside() {
    std::vector<fs::path> kept;
    for (const std::string& name : names_in(dir.path())) {
      if (name.starts_with("app.db.corrupt-")) kept.push_back(dir / name);
    }
    return kept;
  }

  std::vector<bool> told;
};

TEST_F(Corruption, DamageSetsTheFlagAndLaterCallsTakeNoConnection) {
  open_damaged();
  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_TRUE(fails(read(sql("SELECT * FROM t")), DbError::Corrupt, "app.db"));
  EXPECT_TRUE(pool.is_corrupt());

  EXPECT_TRUE(fails(read(sql("SELECT 1")), DbError::Corrupt, "malformed"));
  EXPECT_TRUE(fails(write(sql("SELECT 1")), DbError::Corrupt));
  EXPECT_TRUE(fails(await(pool.backup_to(dir / "copy")), DbError::Corrupt));
  EXPECT_EQ(pool.metrics().readers.total_checkouts, 1);
  EXPECT_EQ(pool.metrics().writer.total_checkouts, 0);
  EXPECT_THAT(told, ElementsAre(true));
}

TEST_F(Corruption, CountsEvenIfTheClosureSwallowsItAndRollsBack) {
  open_damaged();
  const auto swallow = [](Connection& db) {
    db.execute("BEGIN");
    EXPECT_THROW(db.execute("SELECT * FROM t"), SqlError);
    db.execute("ROLLBACK");
  };
  EXPECT_TRUE(fails(write(swallow, {.transaction = false}), DbError::Corrupt));
  EXPECT_TRUE(pool.is_corrupt());
}

TEST_F(Corruption, CountsOnTheNativeHandleToo) {
  open_damaged();
  const auto ignore = [](Connection& db) {
    sqlite3_exec(db.native_handle(), "SELECT * FROM t", nullptr, nullptr, nullptr);
  };
  EXPECT_TRUE(fails(read(ignore), DbError::Corrupt));
  EXPECT_TRUE(pool.is_corrupt());
}

TEST_F(Corruption, QueuedCallsFailWithIt) {
  open();
  Hold hold;
  auto running = hold_writer(hold);
  auto queued = start_write(insert(1));
  pool.mark_corrupt();
  EXPECT_TRUE(fails(queued.get(), DbError::Corrupt, "marked as corrupt"));
  hold.release.open();
  EXPECT_TRUE(ok(running.get()));
}

TEST_F(Corruption, TheCallbackHearsOfRealChangesOnly) {
  open();
  watch();
  value(await(pool.reopen(file)));
  pool.mark_corrupt();
  pool.mark_corrupt();
  EXPECT_THAT(told, IsEmpty());  // never inside the call
  EXPECT_TRUE(fails(await(pool.replace_with_file(dir / "missing")), DbError::Other));
  EXPECT_TRUE(pool.is_corrupt());
  value(await(pool.reopen(file)));
  value(await(pool.reset_to_empty()));
  poll();
  EXPECT_THAT(told, ElementsAre(true, false));
}

TEST_F(Corruption, ACallbackThatThrowsIsLogged) {
  open();
  pool.set_corruption_callback([](bool) { throw std::runtime_error("no pager"); });
  pool.mark_corrupt();
  poll();
  EXPECT_THAT(log.text(), HasSubstr("no pager"));
}

TEST_F(Corruption, CheckIntegrityFindsDamageThatNoCallHasMet) {
  open_damaged();
  EXPECT_TRUE(fails(await(pool.check_integrity()), DbError::Corrupt, "app.db"));
  EXPECT_TRUE(pool.is_corrupt());
}

TEST_F(Corruption, APageThatTheDiskFailsToGiveIsNotDamage) {
  options.vfs = hooked_vfs();
  Outsider(make_database("app.db", 1)).run("INSERT INTO t VALUES (zeroblob(9000))");
  open();
  for (const int page : {2, 3}) {  // a table's, and one that a long value overflows into
    const VfsHook hook([&](const Io& asked, const VfsHook::Perform& perform) {
      const bool fail = asked.op == Io::Op::Read && asked.offset / 4096 == page - 1;
      return fail ? SQLITE_IOERR_READ : perform();
    });
    EXPECT_TRUE(fails(await(pool.check_integrity()), DbError::Sql, "disk I/O error"));
  }
  EXPECT_TRUE(ok(await(pool.check_integrity())));
}

TEST_F(Corruption, AnIndexOutOfStepIsLeftForSqlToRepair) {
  Outsider(file).run(R"(
    CREATE TABLE t(x, y); CREATE INDEX i ON t(x); INSERT INTO t VALUES (1, 2);
    PRAGMA writable_schema = ON;
    UPDATE sqlite_schema SET sql = 'CREATE INDEX i ON t(y)' WHERE name = 'i')");
  open();
  EXPECT_TRUE(fails(await(pool.check_integrity()), DbError::Sql, "REINDEX"));
  EXPECT_TRUE(fails(write(sql("DELETE FROM t WHERE x = 1")), DbError::Sql));
  EXPECT_TRUE(ok(write(sql("REINDEX"))));
  EXPECT_TRUE(ok(await(pool.check_integrity())));
}

TEST_F(Corruption, AValueOfTheWrongTypeIsLeftForSqlToRepair) {
  Outsider(file).run(R"(
    CREATE TABLE t(x); INSERT INTO t VALUES ('one');
    PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = 'CREATE TABLE t(x INT) STRICT')");
  open();
  EXPECT_TRUE(fails(await(pool.check_integrity()), DbError::Sql, "t.x"));
  EXPECT_TRUE(ok(write(sql("UPDATE t SET x = 1"))));
  EXPECT_TRUE(ok(await(pool.check_integrity())));
}

TEST_F(Corruption, ARestoreMendsItAndKeepsTheDamagedFile) {
  open_damaged();
  ASSERT_TRUE(fails(read(sql("SELECT * FROM t")), DbError::Corrupt));
  ASSERT_TRUE(ok(await(pool.replace_with_file(make_database("good.db", 2)))));
  EXPECT_EQ(rows(), "2");
  EXPECT_THAT(told, ElementsAre(true, false));
  ASSERT_EQ(kept_aside().size(), 1);
  EXPECT_TRUE(read_file(kept_aside().front()).contains(std::string(4096, 'x')));
}

TEST_F(Corruption, AResetMendsAFileThatDidNotOpen) {
  const std::string junk(5000, 'j');
  for (const std::size_t round : {1U, 2U}) {
    value(await(pool.close()));
    write_file(file, junk);
    ASSERT_TRUE(fails(try_open(file), DbError::Corrupt, "app.db"));
    EXPECT_TRUE(pool.is_corrupt());
    EXPECT_TRUE(fails(read(sql("SELECT 1")), DbError::Corrupt));
    ASSERT_TRUE(ok(await(pool.reset_to_empty())));
    EXPECT_TRUE(ok(write(sql("CREATE TABLE t(x)"))));
    ASSERT_EQ(kept_aside().size(), round);
    EXPECT_EQ(read_file(kept_aside().back()), junk);
  }
}

TEST_F(Corruption, TheSidecarsOfADamagedFileAreKeptWithIt) {
  write_file(file, std::string(5000, 'j'));
  ASSERT_TRUE(fails(try_open(file), DbError::Corrupt));
  write_file(beside(file, "-wal"), "the last commits");
  ASSERT_TRUE(ok(await(pool.reset_to_empty())));
  ASSERT_EQ(kept_aside().size(), 2);
  EXPECT_EQ(read_file(kept_aside().back()), "the last commits");
}

}  // namespace
}  // namespace copool::test
