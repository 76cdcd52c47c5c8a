#include "sqlite/lifecycle/storage_test.hpp"
#include "support/faults.hpp"

namespace copool::test {
namespace {

/// The pool's database, and another whose `t` holds 10.
class Attached : public StorageTest {
 protected:
  void attach_on_connect() {
    options.on_connect = [this](Connection& db, Role) { attach(db); };
  }
  void attach(Connection& db) const { db.execute("ATTACH ? AS side", side.native()); }
  Closure with_side(std::string_view script) const {
    return [this, run = sql(script)](Connection& db) {
      attach(db);
      run(db);
    };
  }
  std::string side_rows() const { return Outsider(side).run("SELECT x FROM t"); }

  const fs::path side = make_database("side.db", 10);
};

TEST_F(Attached, ASlowReadOfItDoesNotHoldUpWritesToMain) {
  options.busy_timeout = 10ms;
  options.migrations = {{1, "first", "CREATE TABLE u(x)"}};
  attach_on_connect();
  Outsider reader(side);
  reader.run("BEGIN; SELECT x FROM t");
  open();
  EXPECT_TRUE(ok(write(insert(1))));
  EXPECT_TRUE(ok(start_batched(insert(2)).get()));
  EXPECT_TRUE(ok(write(sql("INSERT INTO main.t SELECT x FROM side.t"))));
  EXPECT_TRUE(ok(write([](Connection& db) { db.native_handle(); })));

  const Result<void> both = write(sql("INSERT INTO t VALUES (3); UPDATE side.t SET x = 3"));
  ASSERT_TRUE(fails(both, DbError::Busy, "attached"));
  EXPECT_FALSE(both.error().outcome_unknown());
  EXPECT_EQ(rows(), "1,2,10");
}

TEST_F(Attached, AnotherWriterOfItHoldsUpOnlyTheWritesThatUseIt) {
  options.busy_timeout = 10ms;
  attach_on_connect();
  for (const char* mode : {"DELETE", "WAL"}) {
    value(await(pool.close()));
    Outsider writer(side);
    writer.run(
        fmt::format("PRAGMA journal_mode = {}; CREATE TABLE IF NOT EXISTS only_there(x)", mode));
    open();
    writer.run("BEGIN IMMEDIATE");
    EXPECT_TRUE(ok(write(insert(1)))) << mode;
    for (const char* query : {"SELECT x FROM side.t", "SELECT count(*) FROM only_there"}) {
      EXPECT_TRUE(fails(write(sql(query)), DbError::Busy)) << mode << query;
    }
    writer.run("UPDATE t SET x = x + 1; COMMIT");
    EXPECT_TRUE(ok(write(sql("SELECT x FROM side.t")))) << mode;
    EXPECT_NO_THROW(writer.run("BEGIN EXCLUSIVE; COMMIT")) << "the pool has left no lock";
  }
}

TEST_F(Attached, TwoPoolsThatReadAndThenWriteBothFilesLoseNoIncrement) {
  attach_on_connect();
  options.busy_timeout = no_timeout;  // one pool may keep the lock for all of its writes
  int expected = 10;
  for (const char* mode : {"DELETE", "WAL"}) {
    value(await(pool.close()));
    Outsider(side).run(fmt::format("PRAGMA journal_mode = {}", mode));
    options.durability = Durability::Normal;
    open();
    const DbPool other(io.get_executor(), options);
    value(await(other.open(dir / "other.db")));
    const Closure increment = [](Connection& db) {
      db.execute("UPDATE side.t SET x = ?", db.query_one<int>("SELECT x FROM side.t") + 1);
    };
    std::vector<Task<Result<void>>> calls;
    for (int i = 0; i < 40; ++i, expected += 2) {
      calls.push_back(start_write(increment));
      calls.push_back(start(other.try_write(increment)));
    }
    for (auto& call : calls) ASSERT_TRUE(ok(call.get()));
    value(await(other.close()));
    EXPECT_EQ(side_rows(), std::to_string(expected));
  }
}

TEST_F(Attached, ItsFirstUseMayComeInsideAQueryAfterAChangeOfSchema) {
  Outsider(side).run("PRAGMA journal_mode = WAL");
  attach_on_connect();
  open_with(1);
  value(write([](Connection& db) {
    db.execute_script("INSERT INTO t VALUES (2); CREATE TABLE fresh(x)");
    for (const int x : db.query<int>("SELECT x FROM main.t")) {
      db.execute("INSERT INTO side.t VALUES (?)", x);
    }
  }));
  EXPECT_EQ(side_rows(), "10,1,2");
}

TEST_F(Attached, ADatabaseInMemoryCanDeserializeIntoOne) {
  value(try_open(":memory:"));
  std::string image = read_file(side);
  value(write(
      [&](Connection& db) {
        db.execute("ATTACH ':memory:' AS side");
        const auto size = static_cast<sqlite3_int64>(image.size());
        ASSERT_EQ(
            sqlite3_deserialize(db.native_handle(), "side",
                                reinterpret_cast<unsigned char*>(image.data()), size, size, 0),
            SQLITE_OK);
        EXPECT_EQ(db.query_one<int>("SELECT x FROM side.t"), 10);
      },
      {.transaction = false}));
}

TEST_F(Attached, AWriteHoldsTheLockOfMainFromItsStartAndFreesNoPage) {
  Outsider(file).run(R"(
    PRAGMA auto_vacuum = INCREMENTAL; CREATE TABLE t(x);
    INSERT INTO t VALUES (zeroblob(50000)); DELETE FROM t)");
  const std::string free_pages = Outsider(file).run("PRAGMA freelist_count");
  attach_on_connect();
  open();
  value(write([](Connection& db) {
    EXPECT_EQ(sqlite3_txn_state(db.native_handle(), "main"), SQLITE_TXN_WRITE);
  }));
  EXPECT_EQ(Outsider(file).run("PRAGMA freelist_count; PRAGMA integrity_check"),
            free_pages + ",ok");
}

TEST_F(Attached, ADiskThatFillsBetweenTwoCommitsGivesAnUnknownOutcomeAndNothingRunsTwice) {
  options.vfs = hooked_vfs();
  attach_on_connect();
  open();
  // The first write to it after each commit to main fails, so the rollback can still write.
  std::atomic<bool> full = false;
  const VfsHook hook([&](const Io& asked, const VfsHook::Perform& perform) {
    if (asked.op != Io::Op::Write) return perform();
    if (asked.path.ends_with("-wal")) full = true;
    return asked.path == side.native() && full.exchange(false) ? SQLITE_FULL : perform();
  });
  const auto expect_unknown = [](const Result<void>& result) {
    ASSERT_TRUE(fails(result, DbError::Sql, "full"));
    EXPECT_TRUE(result.error().outcome_unknown());
  };
  const std::string both = "INSERT INTO t VALUES (1); UPDATE side.t SET x = x + 1;";
  expect_unknown(write(sql(both)));
  expect_unknown(write(sql("BEGIN;" + both + "COMMIT"), {.transaction = false}));

  Hold hold;
  auto blocker = hold_writer(hold);
  auto sibling = start_batched(insert(2));
  auto member = start_batched(sql(both));
  hold.release.open();
  expect_unknown(sibling.get());
  expect_unknown(member.get());
  EXPECT_EQ(Outsider(file).run("SELECT x FROM t"), "1,1,2,1");
}

TEST_F(Attached, ATemporaryFileCountsAsASecondFileAndMainAloneDoesNot) {
  options.vfs = hooked_vfs();
  open();
  std::atomic<bool> fills_main = false;
  std::atomic<bool> main_written = false;
  const VfsHook hook([&](const Io& asked, const VfsHook::Perform& perform) {
    if (asked.op != Io::Op::Write) return perform();
    if (asked.path.ends_with("-wal")) main_written = true;
    return (asked.path.empty() ? main_written : fills_main) ? SQLITE_FULL : perform();
  });
  const Result<void> both =
      write(sql("PRAGMA temp.cache_size = 20; INSERT INTO t VALUES (1); CREATE TEMP TABLE big AS " +
                with_numbers(200) + "SELECT zeroblob(1000) FROM n"));
  ASSERT_TRUE(fails(both, DbError::Sql, "full"));
  EXPECT_TRUE(both.error().outcome_unknown());

  fills_main = true;
  const Result<void> alone = write(insert(2));
  ASSERT_TRUE(fails(alone, DbError::Sql, "full"));
  EXPECT_FALSE(alone.error().outcome_unknown());
  EXPECT_EQ(rows(), "1");
}

TEST_F(Attached, WhatAClosureWritesToAnotherFileIsDurable) {
  options.vfs = hooked_vfs();
  open();
  std::string last;
  bool sync_fails = false;
  const StepHook hook([&](std::string_view action, std::string_view path) {
    if (!path.contains("app.db")) last = fmt::format("{} {}", action, path);
    return sync_fails && path == dir.path().native();
  });
  const std::string folder_synced = "sync " + dir.path().native();
  const Closure update = with_side("UPDATE side.t SET x = x + 1");
  const auto expect_durable = [&](const Result<void>& result) {
    EXPECT_TRUE(ok(result));
    EXPECT_EQ(std::exchange(last, ""), folder_synced);
  };
  expect_durable(write(update));
  expect_durable(start_batched(update).get());
  expect_durable(write(with_side("UPDATE side.t SET x = 0; DETACH side"), {.transaction = false}));
  expect_durable(
      write(sql(fmt::format("VACUUM INTO '{}'", (dir / "copy").native())), {.transaction = false}));

  value(write(with_side("INSERT INTO t SELECT x FROM side.t")));
  EXPECT_EQ(last, "") << "it was only read";
  sync_fails = true;
  const Result<void> unsynced = write(update);
  ASSERT_FALSE(unsynced);
  EXPECT_TRUE(unsynced.error().outcome_unknown());
}

TEST_F(Attached, ABackupDoesNotOverwriteIt) {
  attach_on_connect();
  open();
  EXPECT_TRUE(fails(await(pool.backup_to(side)), DbError::Other, "attached"));
  EXPECT_EQ(side_rows(), "10");
}

TEST_F(Attached, WritesToItFailOnceItIsDeleted) {
  attach_on_connect();
  for (const char* mode : {"DELETE", "WAL"}) {
    Outsider(side).run(fmt::format("PRAGMA journal_mode = {}; CREATE TABLE u(x)", mode));
    open();
    fs::remove(side);
    for (const bool transaction : {true, false}) {
      EXPECT_TRUE(fails(write(sql("INSERT INTO u VALUES (1)"), {.transaction = transaction}),
                        DbError::Sql, "side.db was deleted"));
    }
    EXPECT_TRUE(ok(write(insert(1))));
  }
}

TEST_F(Attached, ARelativePathThatNowLeadsElsewhereIsReported) {
  const fs::path started_in = fs::current_path();
  options.strict = true;
  options.on_connect = [](Connection& db, Role) { db.execute("ATTACH 'side.db' AS side"); };
  fs::current_path(dir.path());
  open();
  value(write(sql("CREATE TEMP TABLE replaces_the_writer(x)")));
  fs::create_directory(dir / "elsewhere");
  fs::current_path(dir / "elsewhere");
  EXPECT_TRUE(fails(write(insert(1)), DbError::Acquire, "absolute path"));
  fs::current_path(started_in);
}

TEST_F(Attached, ItsDamageFailsTheCallAndLeavesThePoolHealthy) {
  damage(side);
  open_with(1);
  for (const char* script : {"SELECT x FROM side.t", "SELECT * FROM main.t, side.t"}) {
    EXPECT_TRUE(fails(read(with_side(script)), DbError::Sql, "side.db")) << script;
  }
  const Closure import = [&](Connection& db) {
    insert(2)(db);
    EXPECT_THROW(with_side("INSERT INTO main.t SELECT x FROM side.t")(db), SqlError);
  };
  EXPECT_TRUE(fails(write(import), DbError::Sql, "side.db"));
  EXPECT_TRUE(fails(write(with_side("VACUUM side"), {.transaction = false}), DbError::Sql));
  const Closure native = [&](Connection& db) {
    attach(db);
    sqlite3_exec(db.native_handle(), "SELECT x FROM side.t", nullptr, nullptr, nullptr);
  };
  EXPECT_TRUE(fails(read(native), DbError::Sql, "side.db"));
  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_EQ(rows(), "1");
}

TEST_F(Attached, DamageThatOnConnectMeetsInItIsNotThePools) {
  open_with(1);
  damage(side);
  options.on_connect = [read_side = with_side("SELECT x FROM side.t")](Connection& db, Role) {
    read_side(db);
  };
  EXPECT_TRUE(fails(try_open(file), DbError::Acquire, "side.db"));
  EXPECT_FALSE(pool.is_corrupt());
}

TEST_F(Attached, DamageToMainStillSetsTheFlag) {
  damage(make_database("app.db", 1));
  for (const Closure& closure : {with_side("SELECT * FROM main.t"),
                                 with_side("SELECT * FROM side.t, main.t"), sql("VACUUM")}) {
    value(try_open(file));
    EXPECT_TRUE(fails(write(closure, {.transaction = false}), DbError::Corrupt, "app.db"));
    EXPECT_TRUE(pool.is_corrupt());
  }
  damage(side);
  value(try_open(file));
  EXPECT_TRUE(fails(read(with_side("SELECT * FROM main.t")), DbError::Corrupt, "app.db"));
}

TEST_F(Attached, ADatabaseInMemoryRefusesAPlainPathAndTakesAUri) {
  value(try_open(":memory:"));
  value(write(sql("CREATE TABLE t(x); INSERT INTO t VALUES (1)")));
  const std::string copy = dir / "copy";
  for (const Closure& closure :
       {with_side(""), sql(fmt::format("ATTACH '{}' AS side", side.native())),
        sql(fmt::format("VACUUM INTO '{}'", copy)),
        Closure([&](Connection& db) { db.execute("VACUUM INTO ?", copy); })}) {
    EXPECT_TRUE(fails(write(closure, {.transaction = false}), DbError::Sql, "?vfs=unix"));
  }

  value(write(sql(fmt::format(R"(
    VACUUM; ATTACH ':memory:' AS a; ATTACH '' AS b; ATTACH 'file:/shared?vfs=memdb' AS c;
    VACUUM INTO 'file:{}?vfs=unix'; ATTACH 'file:{}?vfs=unix' AS side; UPDATE side.t SET x = 11)",
                              copy, side.native())),
              {.transaction = false}));
  EXPECT_EQ(Outsider(copy).run("SELECT x FROM t"), "1");
  EXPECT_EQ(side_rows(), "11");
}

}  // namespace
}  // namespace copool::test
