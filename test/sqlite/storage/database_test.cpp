#include "sqlite/db_test.hpp"

#include <sys/fsuid.h>
#include <unistd.h>

#include <boost/asio/post.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/asio/use_future.hpp>

namespace copool::test {
namespace {

namespace fs = std::filesystem;
using namespace std::string_literals;
using ::testing::ElementsAre;

class DatabaseTest : public DbTest {
 protected:
  std::string on_writer(const std::string& pragma) {
    std::string answer;
    value(write([&](Connection& db) {
      answer =
          db.query_one<std::string>("SELECT CAST((SELECT * FROM pragma_" + pragma + ") AS TEXT)");
    }));
    return answer;
  }
};

TEST_F(DatabaseTest, TheFirstCallOnANewFileMayBeARead) {
  for (const JournalMode mode : {JournalMode::Wal, JournalMode::Delete}) {
    options.journal = mode;
    value(try_open(dir / std::to_string(static_cast<int>(mode))));
    EXPECT_EQ(pool.journal_mode(), mode);
    EXPECT_EQ(ask("SELECT count(*) FROM sqlite_schema"), "0");
  }
}

TEST_F(DatabaseTest, ASecondOpenIsRefusedAndChangesNothing) {
  open();
  EXPECT_TRUE(fails(await(pool.open(dir / "other")), DbError::Interact, "already open"));
  EXPECT_EQ(rows(), "");
}

TEST_F(DatabaseTest, ANonsensicalOptionIsNamed) {
  const std::vector<std::pair<std::string, DbPoolOptions>> cases{
      {"readers", {.readers = 0}},
      {"readers", {.readers = static_cast<std::size_t>(-1)}},
      {"journal", {.journal = JournalMode::Memory}},
      {"checkout_timeout", {.checkout_timeout = -1s}},
      {"run_timeout", {.run_timeout = 0s}},
      {"busy_timeout", {.busy_timeout = -1s}},
      {"reader_cache_pages", {.reader_cache_pages = 0}},
      {"writer_cache_pages", {.writer_cache_pages = -1}},
      {"optimize_interval", {.optimize_interval = 0s}},
      {"vfs", {.vfs = "missing"}},
      {"no_lock", {.journal = JournalMode::Wal, .no_lock = true}},
      {"slow_call", {.slow_call = -1s}},
      {"spin", {.spin = -1us}},
      {"spin", {.spin = 1s}}};
  for (const auto& [name, bad] : cases) {
    options = bad;
    EXPECT_TRUE(fails(try_open(file), DbError::Other, "the option " + name));
  }
  EXPECT_THAT(names_in(dir.path()), ElementsAre());
}

TEST_F(DatabaseTest, APathIsExactlyAFilesName) {
  const fs::path before = fs::current_path();
  fs::current_path(dir.path());
  for (const bool through_uri : {false, true}) {
    options.no_lock = through_uri;
    options.vfs = through_uri ? "unix" : "";
    for (const char* name :
         {"a?mode=memory", "b#c", "d%20e", "f g", "h'\"i", "café", "file:j.db", "file::memory:"}) {
      value(try_open(name));
      value(write(sql("CREATE TABLE t(x); INSERT INTO t VALUES (1)")));
      EXPECT_EQ(rows(), "1");
      value(await(pool.close()));
      EXPECT_THAT(names_in(dir.path()), ElementsAre(name));
      fs::remove(name);
    }
  }
  fs::current_path(before);
}

TEST_F(DatabaseTest, APathThatCannotBeOpenedGivesItsCause) {
  EXPECT_TRUE(fails(try_open(""), DbError::Other, "the path is empty"));
  EXPECT_TRUE(fails(try_open(dir / "a\0b"s), DbError::Other, "NUL"));
  EXPECT_TRUE(
      fails(try_open(dir / "no/app.db"), DbError::Acquire, "no/app.db: its folder does not"));
  EXPECT_TRUE(
      fails(try_open(dir.path()), DbError::Acquire, dir.path().native() + ": it is a folder"));
  options.create = false;
  EXPECT_TRUE(fails(try_open(file), DbError::Acquire, "app.db: it does not exist"));
  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_TRUE(fails(read(sql("")), DbError::Closed));
}

TEST_F(DatabaseTest, MissingPermissionsAreNamedAndAreNotCorruption) {
  open();
  asio::thread_pool unprivileged(1);
  asio::post(unprivileged, asio::use_future([] {
               if (::geteuid() == 0) ::setfsuid(65534);  // for this thread alone
             }))
      .get();
  options.blocking_executor = unprivileged.get_executor();
  value(await(pool.close()));

  fs::permissions(file, fs::perms(0666));
  fs::permissions(dir.path(), fs::perms(0555));
  EXPECT_TRUE(fails(try_open(file), DbError::Acquire, "app.db: its folder is read-only"));
  fs::permissions(dir.path(), fs::perms(0777));
  fs::permissions(file, fs::perms(0444));
  EXPECT_TRUE(fails(try_open(file), DbError::Acquire, "app.db: it is read-only"));
}

TEST_F(DatabaseTest, MemoryIsOneDatabaseForEachPoolAndItsReadsWait) {
  file = ":memory:";
  open();
  EXPECT_EQ(pool.journal_mode(), JournalMode::Memory);
  value(write(sql("INSERT INTO t VALUES (1); PRAGMA cache_size = 5")));  // replaces the writer

  Hold hold;
  auto writing = hold_writer(hold);
  auto reading = start_read(sql("SELECT * FROM t"));
  EXPECT_FALSE(reading.done());
  hold.release.open();
  EXPECT_TRUE(ok(reading.get()));
  EXPECT_EQ(rows(), "1");

  DbPool other(io.get_executor());
  value(await(other.open(":memory:")));
  const Closure look = sql("SELECT * FROM t");
  EXPECT_TRUE(fails(await(other.try_read(look)), DbError::Sql, "no such table"));
}

TEST_F(DatabaseTest, AReadOnlyPoolChangesNothing) {
  Outsider(file).run("CREATE TABLE t(x); INSERT INTO t VALUES (1)");
  const std::string before = read_file(file);
  options.read_only = true;
  value(try_open(file));
  EXPECT_EQ(pool.journal_mode(), JournalMode::Delete);
  EXPECT_TRUE(fails(write(insert(2)), DbError::Sql, "read_only"));
  EXPECT_TRUE(fails(write(insert(2), {.transaction = false}), DbError::Sql, "read_only"));
  EXPECT_EQ(rows(), "1");
  value(await(pool.close()));
  EXPECT_EQ(read_file(file), before);
}

TEST_F(DatabaseTest, EachRoleHasItsPragmas) {
  options.foreign_keys = false;
  open();
  EXPECT_EQ(pool.journal_mode(), JournalMode::Wal);
  EXPECT_EQ(ask("SELECT * FROM pragma_cache_size"), "1000");
  EXPECT_EQ(ask("SELECT * FROM pragma_query_only"), "1");
  EXPECT_EQ(on_writer("cache_size"), "500");
  EXPECT_EQ(on_writer("foreign_keys"), "0");
}

TEST_F(DatabaseTest, EitherThePoolOrSqliteSyncsEachDurableCommit) {
  const auto attach = [&](Connection& db, Role) {
    db.execute("ATTACH ? AS a", (dir / "a").native());
  };
  struct Case {
    DbPoolOptions options;
    std::string synchronous;
    bool pool_syncs;
  };
  for (const Case& each : std::vector<Case>{
           {{}, "1", true},
           {{.durability = Durability::Normal}, "1", false},
           {{.shared_sync = SharedSync::Off}, "2", false},
           {{.vfs = "unix-excl"}, "2", false},
           {{.vfs = "unix-excl", .shared_sync = SharedSync::On}, "1", true},
           {{.on_connect = attach, .shared_sync = SharedSync::On}, "2", false},
           {{.journal = JournalMode::Delete, .shared_sync = SharedSync::On}, "3", false},
           {{.journal = JournalMode::Delete, .durability = Durability::Normal}, "2", false}}) {
    options = each.options;
    open();
    EXPECT_EQ(on_writer("synchronous"), each.synchronous);
    EXPECT_EQ(pool.metrics().syncs, each.pool_syncs ? 2U : 0U);
  }
}

TEST_F(DatabaseTest, ASlowClosureDoesNotDelayTheWriteBeforeIt) {
  open();
  Hold first;
  Hold slow;
  auto before = hold_writer(first);
  auto after = start_write([&](Connection&) { slow.here(); });
  first.release.open();
  EXPECT_TRUE(ok(before.get()));
  slow.release.open();
  EXPECT_TRUE(ok(after.get()));
}

TEST_F(DatabaseTest, ReadersOpenAsNeededAndOnConnectSetsEachUp) {
  std::atomic<int> readers = 0;
  options.on_connect = [&](Connection& db, Role role) {
    if (role == Role::Reader && ++readers == 1) throw std::runtime_error("not yet");
    db.execute_script("PRAGMA case_sensitive_like = ON; CREATE TEMP VIEW v AS SELECT 'a' LIKE 'A'");
  };
  open();
  EXPECT_EQ(pool.metrics().readers.total, 0U);
  EXPECT_TRUE(fails(read(sql("")), DbError::Acquire, "on_connect failed: it threw: not yet"));
  EXPECT_EQ(ask("SELECT * FROM v"), "0");
  EXPECT_EQ(pool.metrics().readers.total, 1U);

  options.on_connect = [](Connection& db, Role) { db.execute("PRAGMA synchronous = OFF"); };
  EXPECT_TRUE(fails(try_open(file), DbError::Acquire, "durability"));
}

TEST_F(DatabaseTest, InDeleteModeAWriteWaitsForReadsAndLaterReadsAreBusy) {
  for (const bool no_lock : {false, true}) {
    open();  // leaves the file in WAL mode the first time
    options.journal = JournalMode::Delete;
    options.no_lock = no_lock;
    options.writer_cache_pages = 5;
    open();
    Hold hold;
    auto reading = hold_reader(hold);
    auto writing = start_write([&](Connection& db) {
      EXPECT_TRUE(hold.release.is_open());
      db.execute("INSERT INTO t VALUES (zeroblob(2000000))");
    });
    EXPECT_TRUE(fails(read(sql("")), DbError::Busy, "gate"));
    hold.release.open();
    EXPECT_TRUE(ok(writing.get()));
    EXPECT_EQ(ask("SELECT * FROM pragma_integrity_check"), "ok");
    options = {};
  }
}

TEST_F(DatabaseTest, WithTheWaitingGateAReadQueuesBehindAWrite) {
  options.journal = JournalMode::Delete;
  options.read_gate = ReadGate::Wait;
  open();
  Hold hold;
  auto blocker = hold_writer(hold);
  auto writing = start_write(insert(1));
  auto reading = start_read([](Connection& db) { db.query_one<int>("SELECT x FROM t"); });
  hold.release.open();
  EXPECT_TRUE(ok(reading.get()));
}

}  // namespace
}  // namespace copool::test
