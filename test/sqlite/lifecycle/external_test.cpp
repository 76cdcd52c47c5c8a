#include "sqlite/lifecycle/storage_test.hpp"
#include "support/child.hpp"
#include "support/faults.hpp"

#include <csignal>

namespace copool::test {
namespace {

/// Keeps a read transaction open until it hears a line, and then says what `t` holds.
const Part lasting_reader("lasting_reader", [](const Part::Args& args, Channel& parent) {
  Outsider db(args.at(0));
  db.run("BEGIN; SELECT * FROM sqlite_schema");
  parent.say("reading");
  while (parent.hear()) parent.say(db.run("END; SELECT x FROM t"));
});

/// Restores a file in place, and kills itself before a given change to the WAL. If it gets to the
/// end, it says how many changes there were.
const Part killed_restorer("killed_restorer", [](const Part::Args& args, Channel& parent) {
  asio::io_context io;
  const DbPoolOptions options{.vfs = hooked_vfs(), .checkpoints = Checkpoints::External};
  const DbPool pool(io.get_executor(), options);
  value(Task(io, pool.open(args.at(0))).get());
  const int last = std::stoi(args.at(2));
  int steps = 0;
  const StepHook hook([&](std::string_view, std::string_view path) {
    if (path == args.at(0) + "-wal" && ++steps == last) std::raise(SIGKILL);
    return false;
  });
  value(Task(io, pool.replace_with_file(args.at(1))).get());
  parent.say(std::to_string(steps));
});

class OutsideReader : public StorageTest {
 protected:
  OutsideReader() { options.durability = Durability::Normal; }

  /// Writes until the WAL, which must not start again meanwhile, is larger than `mebibytes`.
  void grow_wal_past(std::uintmax_t mebibytes, std::string_view schema = "main") {
    const fs::path wal = beside(schema == "main" ? file : dir / schema, "-wal");
    value(write(sql(fmt::format("CREATE TABLE IF NOT EXISTS {}.big AS SELECT 0 AS b", schema))));
    for (int i = 0; fs::file_size(wal) <= mebibytes << 20; ++i) {
      ASSERT_LT(i, 100);
      value(write(sql(fmt::format("UPDATE {}.big SET b = zeroblob({})", schema, (4 << 20) + i))));
    }
  }
};

TEST_F(OutsideReader, ThatNeverLeavesPausesReadsOnceAndIsNamed) {
  open_with(1);
  Child reader(lasting_reader, {file});
  reader.hear();
  grow_wal_past(140);
  EXPECT_EQ(pool.metrics().read_pauses, 1U);
  EXPECT_EQ(logged("a long read in another process"), 2U) << log.text();
  EXPECT_THAT(log.text(), HasSubstr("set the option checkpoints to External"));

  reader.ask("leave");
  for (int i = 0; i < 4; ++i) value(write(sql("UPDATE big SET b = randomblob(5 << 20)")));
  EXPECT_LT(pool.metrics().wal_bytes, 16U << 20);
}

TEST_F(OutsideReader, IsNotForgottenBecauseOfALongReadInThePool) {
  open_with(1);
  Child reader(lasting_reader, {file});
  reader.hear();
  grow_wal_past(64);
  Hold hold;
  auto long_read = hold_reader(hold);
  advance(1s);
  grow_wal_past(140);
  hold.release.open();
  value(long_read.get());
  grow_wal_past(280);
  EXPECT_EQ(logged("the WAL has grown"), 3U) << log.text();
  EXPECT_EQ(pool.metrics().read_pauses, 1U);
}

class ExternalCheckpoints : public OutsideReader {
 protected:
  ExternalCheckpoints() { options.checkpoints = Checkpoints::External; }

  /// What another process finds in `t`, once it has checked the whole file.
  std::string stored() const {
    return Outsider(file).run("PRAGMA integrity_check; SELECT x FROM t");
  }
};

TEST_F(ExternalCheckpoints, ThePoolNeverWritesToTheFileAndWarnsAtEachDoubling) {
  options.on_connect = [](Connection& db, Role) { db.execute("PRAGMA wal_autocheckpoint = 1"); };
  open_with(1);
  value(await(pool.close()));
  const std::string at_first = read_file(file);
  open();
  value(write(sql("CREATE TEMP TABLE replaces_the_writer(x)")));
  value(write(sql("VACUUM"), {.transaction = false}));
  grow_wal_past(56);
  EXPECT_EQ(log.text(), "");
  grow_wal_past(120);
  EXPECT_EQ(logged("check that the tool is running"), 1U);
  grow_wal_past(136);
  EXPECT_EQ(logged("check that the tool is running"), 2U);
  EXPECT_EQ(pool.metrics().read_pauses, 0U);
  EXPECT_GT(pool.metrics().wal_bytes, 136U << 20);
  value(await(pool.backup_to(dir / "backup.db")));
  value(await(pool.close()));
  EXPECT_EQ(read_file(file), at_first);
  EXPECT_EQ(Outsider(dir / "backup.db").run("SELECT x FROM t"), "1");
}

TEST_F(ExternalCheckpoints, TheWarningsBeginAgainAfterTheToolsCheckpoint) {
  open_with(1);
  grow_wal_past(64);
  EXPECT_EQ(Outsider(file).run("SELECT x FROM t; PRAGMA wal_checkpoint(TRUNCATE)"), "1,0,0,0");
  grow_wal_past(64);
  EXPECT_EQ(logged("the WAL has grown to 6"), 2U) << log.text();
}

TEST_F(ExternalCheckpoints, TheWalOfAnAttachedDatabaseIsWatchedToo) {
  Outsider(dir / "other").run("PRAGMA journal_mode = WAL");
  options.on_connect = [&](Connection& db, Role) {
    db.execute("ATTACH ? AS other", (dir / "other").native());
  };
  open();
  grow_wal_past(72, "other");
  EXPECT_EQ(logged("the WAL of other has grown"), 1U) << log.text();
}

TEST_F(ExternalCheckpoints, NeedAWal) {
  options.journal = JournalMode::Delete;
  EXPECT_TRUE(
      fails(try_open(file), DbError::Other, "checkpoints cannot be External without a WAL"));
  options.journal = JournalMode::Auto;
  options.read_only = true;
  EXPECT_TRUE(fails(try_open(make_database("plain.db", 1)), DbError::Acquire, "needs WAL mode"));
}

TEST_F(ExternalCheckpoints, ARestoreAndAResetReachAProcessThatHasTheFileOpen) {
  options.migrations = {{1, "t", "CREATE TABLE IF NOT EXISTS t(x)"}};
  open_with(1);
  Child reader(lasting_reader, {file});
  reader.hear();
  EXPECT_EQ(rows(), "1");
  ASSERT_TRUE(ok(await(pool.replace_with_file(make_database("source.db", 2)))));
  EXPECT_EQ(rows(), "2");
  EXPECT_EQ(reader.ask("what now"), "2");
  EXPECT_EQ(pool.journal_mode(), JournalMode::Wal);

  ASSERT_TRUE(ok(await(pool.reset_to_empty())));
  value(write(insert(3)));
  EXPECT_EQ(stored(), "ok,3");
  EXPECT_THAT(names_in(dir.path()), ElementsAre("app.db", "app.db-shm", "app.db-wal", "source.db"));
}

TEST_F(ExternalCheckpoints, LitestreamsTablesAreTheLiveOnesAfterARestore) {
  open_with(1);
  value(
      write(sql("CREATE TABLE _litestream_seq(id INTEGER PRIMARY KEY, seq INTEGER);"
                "INSERT INTO _litestream_seq VALUES (1, 5)")));
  value(await(pool.backup_to(dir / "backup.db")));
  value(write(sql("UPDATE _litestream_seq SET seq = 6; CREATE TABLE _litestream_lock(id)")));
  value(await(pool.replace_with_file(dir / "backup.db")));
  EXPECT_EQ(ask("SELECT seq + (SELECT count(*) FROM _litestream_lock) FROM _litestream_seq"), "6");
}

TEST_F(ExternalCheckpoints, ASourceWithAnotherPageSizeKeepsItsRowidsAndVersion) {
  Outsider(file).run("PRAGMA page_size = 8192; CREATE TABLE t(x)");
  open();
  for (const int page_size : {512, 65536}) {
    const fs::path source = dir / std::to_string(page_size);
    Outsider(source).run(
        fmt::format("PRAGMA page_size = {0}; PRAGMA journal_mode = WAL; PRAGMA user_version = {0};"
                    "CREATE TABLE t(x); INSERT INTO t(rowid, x) VALUES (70, {0})",
                    page_size));
    ASSERT_TRUE(ok(await(pool.replace_with_file(source))));
    EXPECT_EQ(stored(), fmt::format("ok,{}", page_size));
    EXPECT_EQ(Outsider(file).run("SELECT rowid FROM t; PRAGMA page_size; PRAGMA user_version"),
              fmt::format("70,8192,{}", page_size));
  }
  ASSERT_TRUE(ok(await(pool.reset_to_empty())));
  EXPECT_EQ(Outsider(file).run("SELECT count(*) FROM sqlite_schema; PRAGMA page_size"), "0,8192");
}

TEST_F(ExternalCheckpoints, ASourceInAnotherEncodingIsRefusedWithAdvice) {
  open_with(1);
  Outsider(dir / "wide.db").run("PRAGMA encoding = 'UTF-16le'; CREATE TABLE t(x)");
  EXPECT_TRUE(fails(await(pool.replace_with_file(dir / "wide.db")), DbError::Other,
                    "restore without Checkpoints::External"));
  EXPECT_EQ(rows(), "1");
}

TEST_F(ExternalCheckpoints, AnotherProcesssWriteMakesARestoreBusyAndChangesNothing) {
  options.busy_timeout = 10ms;
  open_with(1);
  Outsider other(file);
  other.run("BEGIN IMMEDIATE; INSERT INTO t VALUES (2)");
  const Result<void> reset = await(pool.reset_to_empty());
  ASSERT_TRUE(fails(reset, DbError::Busy));
  EXPECT_FALSE(reset.error().outcome_unknown());
  other.run("COMMIT");
  EXPECT_EQ(rows(), "1,2");
}

TEST_F(ExternalCheckpoints, DamageThatNoCallHasMetIsOverwritten) {
  damage(make_database(file, 1));
  value(try_open(file));
  ASSERT_TRUE(ok(await(pool.replace_with_file(make_database("source.db", 2)))));
  EXPECT_EQ(stored(), "ok,2");
}

TEST_F(ExternalCheckpoints, ADamagedFileIsReplacedOnceTheToolHasStopped) {
  damage(make_database(file, 1));
  value(try_open(file));
  Child tool(lasting_reader, {file});
  tool.hear();
  ASSERT_TRUE(fails(read(sql("SELECT * FROM t")), DbError::Corrupt));
  const fs::path source = make_database("source.db", 2);
  EXPECT_TRUE(
      fails(await(pool.replace_with_file(source)), DbError::Busy, "stop the replication tool"));
  EXPECT_TRUE(pool.is_corrupt());

  tool.kill();
  ASSERT_TRUE(ok(await(pool.replace_with_file(source))));
  EXPECT_EQ(rows(), "2");
  EXPECT_EQ(logged("is kept as"), 1U);
}

TEST_F(ExternalCheckpoints, AFileThatDoesNotOpenIsReplaced) {
  write_file(file, std::string(8192, 'x'));
  ASSERT_TRUE(fails(try_open(file), DbError::Corrupt));
  ASSERT_TRUE(ok(await(pool.replace_with_file(make_database("source.db", 2)))));
  EXPECT_EQ(rows(), "2");
}

TEST_F(ExternalCheckpoints, AFullDiskLeavesTheOldDatabaseAndAFailedSyncIsNoSuccess) {
  options.vfs = hooked_vfs();
  open_with(1);
  const fs::path source = make_database("source.db", 2);
  const auto restore_failing_at = [&](std::string_view step) {
    const StepHook hook([&](std::string_view action, std::string_view path) {
      return action == step && path.ends_with("/app.db-wal");
    });
    return await(pool.replace_with_file(source));
  };
  const Result<void> full = restore_failing_at("write");
  ASSERT_TRUE(fails(full, DbError::Sql, "disk is full"));
  EXPECT_FALSE(full.error().outcome_unknown());
  value(write(insert(3)));
  EXPECT_EQ(rows(), "1,3");

  const Result<void> unsynced = restore_failing_at("sync");
  ASSERT_FALSE(unsynced);
  EXPECT_TRUE(unsynced.error().outcome_unknown());
  EXPECT_TRUE(fails(write(insert(4)), DbError::Other, "until the pool is reopened"));
}

TEST_F(ExternalCheckpoints, AKillDuringARestoreLeavesTheOldDatabaseOrTheNew) {
  const fs::path source = make_database("source.db", 2);
  // More than SQLite's cache holds, so that pages reach the WAL long before the commit.
  Outsider(source).run(std::string(ballast));
  int steps = 0;
  const auto restore_killed_at = [&](int step) {
    file = dir / fmt::format("{}.db", step);
    open_with(1);
    value(await(pool.close()));
    Child child(killed_restorer, {file, source, std::to_string(step)});
    if (const auto said = child.hear()) steps = std::stoi(*said);
    EXPECT_EQ(child.wait(), step == 0 ? 0 : -SIGKILL);
    value(try_open(file));
    return stored() + ' ' + ask("SELECT count(*) FROM sqlite_schema");
  };
  ASSERT_EQ(restore_killed_at(0), "ok,2 2");
  // The last two steps are the write of the commit's page, and the sync.
  for (const int step : {1, 2, steps / 4, steps / 2, steps - 2, steps - 1}) {
    EXPECT_EQ(restore_killed_at(step), "ok,1 1") << step << " of " << steps;
  }
  EXPECT_EQ(restore_killed_at(steps), "ok,2 2");
}

}  // namespace
}  // namespace copool::test
