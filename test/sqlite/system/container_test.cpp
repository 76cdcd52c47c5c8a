#include "sqlite/files/files.hpp"
#include "sqlite/files/mounts.hpp"
#include "sqlite/lifecycle/storage_test.hpp"
#include "support/child.hpp"

#include <sched.h>
#include <sys/mount.h>

#include <fstream>

namespace copool::test {
namespace {

/// Makes 100 writes, says so, and waits to be killed.
const Part writer("writer", [](const Part::Args& args, Channel& parent) {
  asio::io_context io;
  const LogCapture log;
  const DbPool pool(io.get_executor(), {.logger = log.logger()});
  value(Task(io, pool.open(args.at(0))).get());
  const auto add = [](Connection& db) { db.execute("INSERT INTO t VALUES (1)"); };
  for (int i = 0; i < 100; ++i) value(Task(io, pool.try_write(add)).get());
  parent.say("written");
  parent.hear();
});

/// Gives the test's thread, and those that it starts, mounts of their own.
class Container : public StorageTest {
 protected:
  void SetUp() override {
    if (::unshare(CLONE_NEWNS) != 0 ||
        ::mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) != 0) {
      GTEST_SKIP() << "making mounts needs root";
    }
  }
  void TearDown() override {
    std::ignore = await(pool.close());
    fs::current_path(started_in_);
    for (; !mounts_.empty(); mounts_.pop_back()) ::umount2(mounts_.back().c_str(), MNT_DETACH);
  }

  void bind(const fs::path& source, const fs::path& target) {
    ASSERT_EQ(::mount(source.c_str(), target.c_str(), nullptr, MS_BIND | MS_REC, nullptr), 0);
    mounts_.push_back(target);
  }
  void mount_small_folder(const fs::path& target) {
    ASSERT_EQ(::mount("small", target.c_str(), "tmpfs", 0, "size=64k"), 0);
    mounts_.push_back(target);
  }
  /// Mounts a database whose `t` holds 0 at `target`, and gives its path on the host.
  fs::path mount_database(const fs::path& target) {
    fs::create_directories(dir / "host");
    const fs::path host = make_database(fs::path("host") / target.filename(), 0);
    write_file(target, "");
    bind(host, target);
    return host;
  }
  /// Leaves the test's own folder as the only one that SQLite might try and that can be written.
  void remove_temporary_folders() {
    bind(dir.path(), dir.path());
    while (const auto folder = detail::files::temporary_folder()) {
      bind(*folder, *folder);
      ASSERT_EQ(
          ::mount(nullptr, folder->c_str(), nullptr, MS_REMOUNT | MS_BIND | MS_RDONLY, nullptr), 0);
      fs::current_path(*folder);
    }
  }

 private:
  const fs::path started_in_ = fs::current_path();
  std::vector<fs::path> mounts_;
};

constexpr std::string_view mounted_alone = "mounted without its folder";

TEST_F(Container, WritesToAFileThatIsMountedAloneSurviveAKill) {
  const fs::path host = mount_database(file);
  Outsider(host).run("PRAGMA journal_mode = WAL");
  Child child(writer, {file});
  ASSERT_EQ(child.hear(), "written");
  child.kill();
  EXPECT_EQ(Outsider(host).run("SELECT sum(x) FROM t"), "100");
}

TEST_F(Container, SuchAFileGetsDeleteModeAWarningAndReadsThatWait) {
  mount_database(file);
  fs::create_symlink(file, dir / "link");
  value(try_open(dir / "link"));
  EXPECT_EQ(pool.journal_mode(), JournalMode::Delete);
  EXPECT_EQ(logged(mounted_alone), 1);
  EXPECT_EQ(logged("a kill during a commit can damage"), 1);

  Hold hold;
  auto writing = hold_writer(hold);
  auto reading = start_read(sql("SELECT x FROM t"));
  hold.release.open();
  EXPECT_TRUE(ok(reading.get()));

  options.journal = JournalMode::Wal;
  open();
  EXPECT_EQ(pool.journal_mode(), JournalMode::Wal);
  EXPECT_EQ(logged("lost with the container"), 1);
}

TEST_F(Container, StrictRefusesItUnlessItIsOnlyRead) {
  const fs::path host = mount_database(file);
  const std::string before = read_file(host);
  options.strict = true;
  EXPECT_TRUE(fails(try_open(file), DbError::Acquire, mounted_alone));
  EXPECT_TRUE(read_file(host) == before);

  options.read_only = true;
  EXPECT_TRUE(ok(try_open(file)));

  options.read_only = false;
  options.on_connect = [&](Connection& db, Role) { db.execute("ATTACH ? AS a", file.native()); };
  EXPECT_TRUE(fails(try_open(dir / "other.db"), DbError::Acquire, mounted_alone));
}

TEST_F(Container, AFolderThatIsMountedIsNoCauseForConcern) {
  bind(dir.path(), dir.path());
  options.strict = true;
  open();
  EXPECT_EQ(pool.journal_mode(), JournalMode::Wal);
  EXPECT_EQ(log.text(), "");
}

TEST_F(Container, ARestoreOrABackupOverTheMountNamesIt) {
  mount_database(file);
  const fs::path mounted_copy = dir / "copy.db";
  mount_database(mounted_copy);
  open();
  EXPECT_TRUE(fails(await(pool.reset_to_empty()), DbError::Other, mounted_alone));
  EXPECT_TRUE(fails(await(pool.replace_with_file(mounted_copy)), DbError::Other, mounted_alone));
  EXPECT_TRUE(fails(await(pool.backup_to(mounted_copy)), DbError::Other, "copy.db is mounted"));
  EXPECT_TRUE(ok(await(pool.backup_to(dir / "elsewhere.db"))));
  EXPECT_EQ(rows(), "0");
}

TEST_F(Container, TheMountIsAlsoFoundWithoutStatx) {
  const fs::path odd = dir / "my app\\.db";
  mount_database(odd);
  for (const fs::path& path : {odd, dir / "my"}) {
    std::ifstream mountinfo("/proc/thread-self/mountinfo");
    EXPECT_EQ(detail::lists_mount_point(mountinfo, path), path == odd);
  }
}

TEST_F(Container, WithoutATemporaryFolderTheErrorSaysSoAndItsAdviceWorks) {
  open();
  value(write(sql(with_numbers(4000) + "INSERT INTO t SELECT randomblob(2000) FROM n")));
  remove_temporary_folders();
  open();
  const Closure large_sort = sql("CREATE INDEX by_x ON t(x)");
  for (const bool transaction : {true, false}) {
    const Result<void> indexed = write(large_sort, {.transaction = transaction});
    ASSERT_TRUE(fails(indexed, DbError::Sql, "no temporary folder"));
    EXPECT_FALSE(indexed.error().outcome_unknown());
  }
  EXPECT_TRUE(fails(read(sql("SELECT x FROM t ORDER BY x")), DbError::Sql, "SQLITE_TMPDIR"));
  EXPECT_TRUE(fails(write(sql("VACUUM"), {.transaction = false}), DbError::Sql, "SQLITE_TMPDIR"));

  options.on_connect = [](Connection& db, Role) { db.execute("PRAGMA temp_store = MEMORY"); };
  open();
  EXPECT_TRUE(ok(write(large_sort)));
  value(try_open(":memory:"));
  EXPECT_TRUE(fails(await(pool.reset_to_empty()), DbError::Other, "no temporary folder"));
}

TEST_F(Container, AFullTemporaryFolderIsNamed) {
  open();
  value(write(sql(with_numbers(4000) + "INSERT INTO t SELECT randomblob(2000) FROM n")));
  remove_temporary_folders();
  mount_small_folder("/var/tmp");
  open();
  EXPECT_TRUE(fails(write(sql("CREATE INDEX by_x ON t(x)")), DbError::Sql,
                    "or the temporary folder /var/tmp is"));
}

}  // namespace
}  // namespace copool::test
