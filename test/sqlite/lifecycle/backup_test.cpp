#include "sqlite/lifecycle/storage_test.hpp"

namespace copool::test {
namespace {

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

}  // namespace
}  // namespace copool::test
