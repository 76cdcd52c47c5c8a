#include "sqlite/lifecycle/storage_test.hpp"
#include "support/child.hpp"

namespace copool::test {
namespace {

/// Another program with the database open: it runs each line as SQL, and answers with the values.
const Part other_program("other_program", [](const Part::Args& args, Channel& parent) {
  Outsider db(args.at(0));
  while (const auto line = parent.hear()) {
    if (*line == "quit") return;
    parent.say(db.run(*line));
  }
});

class Files : public StorageTest {
 protected:
  /// Leaves a database whose rows, 1 to `count`, are only in its WAL.
  static void crash_with_wal(const fs::path& database, int count) {
    Child child(other_program, {database});
    child.ask("CREATE TABLE t(x); PRAGMA journal_mode = WAL");
    for (int x = 1; x <= count; ++x) child.ask(fmt::format("INSERT INTO t VALUES ({})", x));
    child.kill();
  }

  /// Leaves a half-written transaction, and the journal that undoes it.
  static void crash_with_journal(const fs::path& database) {
    Child child(other_program, {database});
    child.ask(R"(PRAGMA cache_size = 1; BEGIN; UPDATE t SET x = -1; CREATE TABLE big(b); )"
              R"(INSERT INTO big VALUES (zeroblob(200000)), (zeroblob(200000)))");
    child.kill();
    ASSERT_GT(fs::file_size(beside(database, "-journal")), 0);
  }

  /// What another process finds in `t` when it opens the database, reads and closes it.
  std::string visit() {
    Child child(other_program, {file});
    std::string found = child.ask("SELECT x FROM t");
    child.say("quit");
    EXPECT_EQ(child.wait(), 0);
    return found;
  }

  std::size_t descriptors_in_folder() {
    std::size_t count = 0;
    for (const auto& entry : fs::directory_iterator("/proc/self/fd")) {
      std::error_code gone;
      if (fs::read_symlink(entry, gone).native().starts_with(dir.path().native())) ++count;
    }
    return count;
  }
};

TEST_F(Files, CommitsThatAreOnlyInTheWalSurviveAKill) {
  crash_with_wal(file, 100);
  fs::copy_file(file, dir / "without-wal");
  ASSERT_EQ(Outsider(dir / "without-wal").run("SELECT count(*) FROM t"), "0");
  open();
  EXPECT_EQ(ask("SELECT count(*) FROM t"), "100");
}

TEST_F(Files, AnOldWalIsNotReplayedIntoARestoredDatabase) {
  crash_with_wal(file, 5);
  const std::string old_wal = read_file(beside(file, "-wal"));
  const fs::path source = make_database("source.db", 42);
  open();
  ASSERT_TRUE(ok(await(pool.replace_with_file(source))));
  EXPECT_EQ(rows(), "42");

  // The same where the pool never had the WAL open: its file is damaged, or in DELETE mode.
  value(await(pool.close()));
  write_file(file, std::string(5000, 'j'));
  ASSERT_TRUE(fails(try_open(file), DbError::Corrupt));
  write_file(beside(file, "-wal"), old_wal);
  ASSERT_TRUE(ok(await(pool.replace_with_file(source))));
  EXPECT_EQ(rows(), "42");

  options.journal = JournalMode::Delete;
  open();
  write_file(beside(file, "-wal"), old_wal);
  ASSERT_TRUE(ok(await(pool.replace_with_file(source))));
  EXPECT_EQ(rows(), "42");
}

TEST_F(Files, AnOldJournalIsNotReplayedIntoARestoredDatabase) {
  options.journal = JournalMode::Delete;
  open_with(1);
  crash_with_journal(file);
  ASSERT_TRUE(ok(await(pool.replace_with_file(make_database("source.db", 42)))));
  EXPECT_EQ(rows(), "42");
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db", "source.db"));
}

TEST_F(Files, ReadsGoOnAfterAnotherProcessDiesInTheMiddleOfAWrite) {
  options.journal = JournalMode::Delete;
  open_with(1);
  crash_with_journal(file);
  EXPECT_EQ(rows(), "1");
  crash_with_journal(file);
  EXPECT_TRUE(ok(await(pool.check_integrity())));
}

TEST_F(Files, AnOldWalIsNotReplayedIntoANewBackup) {
  crash_with_wal(dir / "copy", 5);
  open_with(42);
  ASSERT_TRUE(ok(await(pool.backup_to(dir / "copy"))));
  EXPECT_EQ(Outsider(dir / "copy").run("SELECT x FROM t"), "42");
}

TEST_F(Files, ARestoreFromABadFileChangesNothing) {
  open_with(1);
  const fs::path good = make_database("good.db", 2);
  Outsider(good).run(std::string(ballast));
  const std::string bytes = read_file(good);
  const auto restore_from = [&](std::string_view content) {
    write_file(dir / "bad.db", content);
    return await(pool.replace_with_file(dir / "bad.db"));
  };
  EXPECT_TRUE(fails(restore_from(""), DbError::Corrupt, "bad.db is empty"));
  EXPECT_TRUE(fails(restore_from("id,name\n1,Ada\n"), DbError::Corrupt, "bad.db"));
  for (const std::size_t size : {1UZ, 100UZ, 4096UZ, bytes.size() - 4096, bytes.size() - 1}) {
    EXPECT_TRUE(fails(restore_from(bytes.substr(0, size)), DbError::Corrupt, "bad.db")) << size;
  }
  damage(good);
  EXPECT_TRUE(fails(await(pool.replace_with_file(good)), DbError::Corrupt, "good.db"));
  EXPECT_TRUE(fails(await(pool.replace_with_file(dir / "gone")), DbError::Other, "No such file"));
  EXPECT_TRUE(fails(await(pool.replace_with_file(dir.path())), DbError::Other, "Is a directory"));
  EXPECT_TRUE(fails(await(pool.replace_with_file("")), DbError::Other, "empty"));
  fs::create_hard_link(file, dir / "link");
  for (const fs::path& same : {file, dir / "link", dir / "." / "app.db"}) {
    EXPECT_TRUE(fails(await(pool.replace_with_file(same)), DbError::Other, "live database"));
  }

  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_EQ(rows(), "1");
  EXPECT_THAT(names_in(dir.path()),
              ElementsAre("app.db", "app.db-shm", "app.db-wal", "bad.db", "good.db", "link"));
}

TEST_F(Files, ARestoreIncludesTheCommitsInItsSourcesWal) {
  const fs::path source = dir / "source.db";
  crash_with_wal(source, 3);
  const std::string before = read_file(source) + read_file(beside(source, "-wal"));
  for (const bool no_lock : {false, true}) {
    options.no_lock = no_lock;
    open_with(9);
    ASSERT_TRUE(ok(await(pool.replace_with_file(source))));
    EXPECT_EQ(rows(), "1,2,3");
    EXPECT_TRUE(read_file(source) + read_file(beside(source, "-wal")) == before);
  }
}

TEST_F(Files, ARestoreLeavesOutWhatItsSourceHadNotCommitted) {
  const fs::path source = make_database("source.db", 2);
  crash_with_journal(source);
  open();
  ASSERT_TRUE(ok(await(pool.replace_with_file(source))));
  EXPECT_EQ(rows(), "2");
}

TEST_F(Files, ARestoreIsBusyWhileAnIdleProcessHasTheDatabaseOpen) {
  open_with(1);
  Child idle(other_program, {file});
  ASSERT_EQ(idle.ask("SELECT x FROM t"), "1");
  const fs::path source = make_database("source.db", 42);
  EXPECT_TRUE(fails(await(pool.replace_with_file(source)), DbError::Busy, "open in another"));
  idle.ask("INSERT INTO t VALUES (2)");
  EXPECT_EQ(rows(), "1,2");

  pool.mark_corrupt();
  EXPECT_TRUE(fails(await(pool.replace_with_file(source)), DbError::Busy));
  EXPECT_EQ(idle.ask("SELECT x FROM t"), "1,2");
  idle.kill();
  ASSERT_TRUE(ok(await(pool.replace_with_file(source))));
  EXPECT_EQ(rows(), "42");
}

TEST_F(Files, ABlockedCheckpointIsNoticed) {
  options.busy_timeout = 10ms;
  open_with(1);
  Child reader(other_program, {file});
  reader.ask("BEGIN; SELECT x FROM t");
  value(write(insert(2)));
  EXPECT_TRUE(fails(await(pool.reset_to_empty()), DbError::Busy, "checkpoint was blocked"));
  EXPECT_EQ(rows(), "1,2");
}

TEST_F(Files, InDeleteModeASwapIsBusyWhileAnotherProcessHasATransaction) {
  options.journal = JournalMode::Delete;
  options.busy_timeout = 10ms;
  open_with(1);
  Child other(other_program, {file});
  for (const char* begin : {"BEGIN; SELECT x FROM t", "BEGIN IMMEDIATE"}) {
    other.ask(begin);
    EXPECT_TRUE(fails(await(pool.reset_to_empty()), DbError::Busy)) << begin;
    other.ask("COMMIT");
  }
  EXPECT_EQ(rows(), "1");
}

TEST_F(Files, InDeleteModeAResetOfACorruptPoolLeavesAnotherProcessesWriteAlone) {
  options.journal = JournalMode::Delete;
  open_with(1);
  Child other(other_program, {file});
  int x = 1;
  for (const char* begin : {"BEGIN IMMEDIATE", "BEGIN EXCLUSIVE"}) {
    other.ask(fmt::format("{}; UPDATE t SET x = {}", begin, ++x));
    pool.mark_corrupt();
    const Result<void> reset = await(pool.reset_to_empty());
    ASSERT_TRUE(fails(reset, DbError::Busy, "in use")) << begin;
    EXPECT_FALSE(reset.error().outcome_unknown());
    EXPECT_TRUE(fs::exists(beside(file, "-journal")));
    other.ask("COMMIT");
    value(await(pool.reopen(file)));
    EXPECT_EQ(rows(), std::to_string(x));
  }
}

TEST_F(Files, ABackupsTimeoutEndsItsWaitForALockedTarget) {
  options.busy_timeout = no_timeout;
  open_with(1);
  Child other(other_program, {make_database("copy", 7)});
  other.ask("BEGIN EXCLUSIVE; UPDATE t SET x = 8");
  Latch copied;
  const auto note = [&](Progress) { copied.open(); };
  auto backup = start(pool.backup_to(dir / "copy", {.timeout = 1s, .progress = note}));
  copied.wait();
  advance(1s);
  EXPECT_TRUE(fails(backup.get(), DbError::Timeout));
}

TEST_F(Files, AFullTextIndexOutOfStepIsAnSqlErrorAndCanBeRebuilt) {
  if (sqlite3_compileoption_used("ENABLE_FTS5") == 0) GTEST_SKIP() << "this SQLite has no FTS5";
  open();
  value(write(sql(R"(
    CREATE VIRTUAL TABLE words USING fts5(x, content = t);
    INSERT INTO t VALUES ('never indexed'))")));
  const auto check = sql("INSERT INTO words(words, rank) VALUES ('integrity-check', 1)");
  const Result<void> checked = write(check);
  ASSERT_TRUE(fails(checked, DbError::Sql));
  EXPECT_EQ(checked.error().sqlite_code(), SQLITE_CORRUPT_VTAB);
  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_TRUE(ok(write(sql("INSERT INTO words(words) VALUES ('rebuild')"))));
  EXPECT_TRUE(ok(write(check)));
}

TEST_F(Files, CloseUnderLoadLeavesOneFileWithEveryRow) {
  open();
  std::vector<Task<Result<void>>> writes;
  for (int x = 0; x < 300; ++x) {
    writes.push_back(x % 3 == 0 ? start_batched(insert(x)) : start_write(insert(x)));
    start_read(sql("SELECT count(*) FROM t"));
  }
  value(writes[20].get());
  EXPECT_GT(descriptors_in_folder(), 0);
  ASSERT_TRUE(ok(await(pool.close())));
  EXPECT_EQ(descriptors_in_folder(), 0);
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db"));

  int acknowledged = 0;
  for (auto& task : writes) acknowledged += task.get() ? 1 : 0;
  EXPECT_EQ(Outsider(file).run("SELECT count(*) FROM t"), std::to_string(acknowledged));
}

TEST_F(Files, ALeakedStatementDoesNotKeepTheFileOpen) {
  open_with(1);
  const auto leak = [](Connection& db) {
    sqlite3_stmt* statement = nullptr;
    sqlite3_prepare_v2(db.native_handle(), "SELECT x FROM t", -1, &statement, nullptr);
    EXPECT_EQ(sqlite3_step(statement), SQLITE_ROW);
  };
  value(read(leak));
  value(write(leak));
  ASSERT_TRUE(ok(await(pool.close())));
  EXPECT_EQ(descriptors_in_folder(), 0);
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db"));
}

TEST_F(Files, NoOperationDropsThePoolsLocks) {
  // Without them, a visitor takes itself for the last user, and deletes the WAL as it leaves.
  const std::vector<std::function<asio::awaitable<Result<void>>()>> operations{
      [&] { return pool.backup_to(dir / "copy"); },
      [&] { return pool.backup_to(file); },
      [&] { return pool.check_integrity(); },
      [&] { return pool.replace_with_file(file); },
      [&] { return pool.replace_with_file(dir / "missing"); },
      [&] { return pool.replace_with_file(dir / "copy"); },
      [&] { return pool.reopen(file); },
      [&] { return pool.open(file); }};
  open_with(0);
  int round = 0;
  for (const auto& operation : operations) {
    std::ignore = await(operation());
    visit();
    value(write(sql(fmt::format("UPDATE t SET x = {}", ++round))));
    EXPECT_EQ(visit(), std::to_string(round));
  }
}

TEST_F(Files, WritesFailOnceTheFileIsDeletedOrReplaced) {
  for (const JournalMode mode : {JournalMode::Wal, JournalMode::Delete}) {
    options.journal = mode;
    open_with(1);
    fs::rename(make_database("newcomer.db", 2), file);
    EXPECT_TRUE(fails(write(insert(3)), DbError::Sql, "deleted or replaced"));
    EXPECT_TRUE(fails(start_batched(insert(3)).get(), DbError::Sql, "deleted or replaced"));
    ASSERT_TRUE(ok(await(pool.reopen(file))));
    EXPECT_EQ(rows(), "2");

    fs::remove(file);
    EXPECT_TRUE(fails(write(insert(3)), DbError::Sql, "deleted or replaced"));
    ASSERT_TRUE(ok(await(pool.replace_with_file(make_database("source.db", 4)))));
    EXPECT_EQ(rows(), "4");
    fs::remove(dir / "source.db");
  }
}

TEST_F(Files, ABackupUnderSteadyWritesEndsWithOneState) {
  open_with(0);
  value(write(sql(std::string(ballast) + "; CREATE TABLE u(x); INSERT INTO u VALUES (0)")));
  // Each step of the copy waits for a commit, which would send a plain backup back to its start.
  std::atomic<int> commits = 0;
  int steps = 0;
  const auto await_commit = [&](Progress) {
    ++steps;
    commits.wait(commits);
  };
  auto backup = start(pool.backup_to(dir / "copy", {.progress = await_commit}));
  while (!backup.done()) {
    ASSERT_TRUE(ok(write(sql("UPDATE t SET x = x + 1; UPDATE u SET x = x + 1"))));
    ++commits;
    commits.notify_all();
  }
  ASSERT_TRUE(ok(backup.get()));
  EXPECT_EQ(steps, 4);
  EXPECT_EQ(Outsider(dir / "copy")
                .run("PRAGMA integrity_check; SELECT t.x = u.x FROM t, u;"
                     "SELECT count(*) FROM ballast"),
            "ok,1,1000");
}

TEST_F(Files, OnConnectReachesEveryConnectionAfterAResetOrARestore) {
  const fs::path side = make_database("side.db", 21);
  options.on_connect = [&](Connection& db, Role) {
    const auto twice = [](sqlite3_context* context, int, sqlite3_value** args) {
      sqlite3_result_int(context, 2 * sqlite3_value_int(args[0]));
    };
    sqlite3_create_function(db.native_handle(), "twice", 1, SQLITE_UTF8 | SQLITE_DETERMINISTIC,
                            nullptr, twice, nullptr, nullptr);
    db.execute("ATTACH ? AS side", side.native());
  };
  const auto check_all = [&] {
    const auto check = [](Connection& db) {
      EXPECT_EQ(db.query_one<int>("SELECT twice(x) FROM side.t"), 42);
    };
    EXPECT_TRUE(ok(write(check)));
    std::array<Hold, 3> holds;
    std::vector<Task<Result<void>>> reads;
    for (Hold& hold : holds) {
      reads.push_back(start_read([&](Connection& db) {
        hold.here();
        check(db);
      }));
      hold.reached.wait();
    }
    for (Hold& hold : holds) hold.release.open();
    for (auto& task : reads) EXPECT_TRUE(ok(task.get()));
  };

  open_with(1);
  value(write(sql("CREATE INDEX needs_the_function ON t(twice(x))")));
  check_all();
  value(await(pool.backup_to(dir / "copy")));
  value(await(pool.reset_to_empty()));
  check_all();
  value(await(pool.replace_with_file(dir / "copy")));
  check_all();
}

}  // namespace
}  // namespace copool::test
