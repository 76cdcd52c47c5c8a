#include "sqlite/lifecycle/storage_test.hpp"
#include "support/faults.hpp"

#include <thread>

namespace copool::test {
namespace {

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
  const auto backup = dir / "backup.db";
  ASSERT_TRUE(ok(await(pool.backup_to(backup))));
  EXPECT_TRUE(fails(await(pool.replace_with_file(backup)), DbError::Sql, "REINDEX"));
  Outsider(backup).run("REINDEX");
  EXPECT_TRUE(ok(write(sql("REINDEX"))));
  EXPECT_TRUE(ok(await(pool.check_integrity())));
  EXPECT_TRUE(ok(await(pool.replace_with_file(backup))));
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
