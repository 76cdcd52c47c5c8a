#include "snapshot/snapshot_test.hpp"
#include "support/faults.hpp"

#include <boost/asio/thread_pool.hpp>

namespace copool::test {
namespace {

class Snapshots : public SnapshotTest {
 protected:
  Snapshots() {
    open_with(1);
    open_store();
  }

  /// A report's counts: dropped, indexed, refreshed, cleared, skipped.
  std::string reconciled() {
    const ReconcileReport did = reconcile();
    return fmt::format("{} {} {} {} {}", did.dropped, did.indexed, did.refreshed, did.cleared,
                       did.skipped.size());
  }
};

TEST_F(Snapshots, EverythingIsClosedUntilOpen) {
  const std::string id = create("a").id;
  store = SnapshotStore(pool, dir / "unopened");
  EXPECT_TRUE(fails(await(store.create("b")), DbError::Closed, "snapshot store"));
  EXPECT_TRUE(fails(await(store.list()), DbError::Closed));
  EXPECT_TRUE(fails(await(store.restore(id)), DbError::Closed));
  EXPECT_TRUE(fails(await(store.remove(id)), DbError::Closed));
  EXPECT_TRUE(fails(await(store.prune(0)), DbError::Closed));
  EXPECT_TRUE(fails(await(store.reconcile()), DbError::Closed));
  EXPECT_FALSE(fs::exists(dir / "unopened"));
}

TEST_F(Snapshots, OpenMakesNestedFoldersAndNamesABadOne) {
  folder = dir / "a b" / "é?#%" / "";
  open_store();
  const SnapshotInfo made = create("a");
  EXPECT_THAT(list(), ElementsAre(made));
  EXPECT_TRUE(fails(await(SnapshotStore(pool, "").open()), DbError::Other, "empty"));
  EXPECT_TRUE(fails(await(SnapshotStore(pool, file).open()), DbError::Other, "Not a directory"));
}

TEST_F(Snapshots, ASnapshotIsAPlainFileThatDescribesItself) {
  fs::permissions(file, fs::perms(0600));
  const auto before = std::chrono::system_clock::now() - 1us;
  const SnapshotInfo info = create("nightly");
  EXPECT_GE(info.created_at, before);
  EXPECT_LE(info.created_at, std::chrono::system_clock::now());
  EXPECT_EQ(info.size_bytes, fs::file_size(info.path));
  EXPECT_EQ(fs::status(info.path).permissions(), fs::perms(0600));
  EXPECT_EQ(Outsider(info.path).run("PRAGMA journal_mode; SELECT x FROM t;"
                                    "SELECT format_version, id, label FROM _checkpoint_meta"),
            "delete,1,1," + info.id + ",nightly");
  EXPECT_THAT(list(), ElementsAre(info));
  expect_agreement();
  EXPECT_EQ(log.text(), "");
}

TEST_F(Snapshots, ALabelIsAnyText) {
  using namespace std::string_literals;
  for (const std::string& label : {""s, "../../up"s, "'); DROP TABLE snapshots; --"s, "a\0b\n"s,
                                   "夜間 {}"s, "\xff\xfe"s, std::string(100'000, 'l')}) {
    EXPECT_EQ(create(label).label, label);
    EXPECT_EQ(list().front().label, label);
  }
  const std::vector<SnapshotInfo> indexed = list();
  fs::remove(index());
  EXPECT_EQ(list(), indexed);
  expect_agreement();
}

TEST_F(Snapshots, AnIdNeverNamesAnotherFile) {
  for (const char* id : {"", "../app.db", "/../../app", "20200101T000000Z-00000000"}) {
    EXPECT_TRUE(fails(await(store.restore(id)), DbError::Other, "there is no snapshot"));
    EXPECT_TRUE(fails(await(store.remove(id)), DbError::Other, "there is no snapshot"));
  }
  EXPECT_EQ(rows(), "1");
}

TEST_F(Snapshots, RestoreBringsBackTheStateWithoutTheDescription) {
  const SnapshotInfo info = create("one");
  const std::string bytes = read_file(info.path);
  value(write(insert(2)));
  create("two");
  ASSERT_TRUE(ok(await(store.restore(info.id))));
  EXPECT_EQ(rows(), "1");
  EXPECT_EQ(ask("SELECT group_concat(name) FROM sqlite_schema"), "t");
  EXPECT_EQ(labels(), "two,one");
  EXPECT_TRUE(read_file(info.path) == bytes);
  expect_agreement();
}

TEST_F(Snapshots, ADatabaseThatBeganAsASnapshotCanBeSnapshotted) {
  value(await(pool.replace_with_file(create("one").path)));
  create("two");
  fs::remove(index());
  EXPECT_EQ(labels(), "two,one");
}

TEST_F(Snapshots, TheyRescueAPoolWhoseFileDidNotOpen) {
  create("good");
  value(await(pool.close()));
  EXPECT_EQ(labels(), "good");
  write_file(file, std::string(5000, 'j'));
  ASSERT_TRUE(fails(try_open(file), DbError::Corrupt));
  open_store();
  EXPECT_TRUE(fails(await(store.create("bad")), DbError::Corrupt));
  ASSERT_TRUE(ok(await(store.restore(list().front().id))));
  EXPECT_EQ(rows(), "1");
}

TEST_F(Snapshots, ADamagedSnapshotIsRefusedAndDoesNotTaintThePool) {
  const SnapshotInfo info = create("one");
  damage(info.path);
  EXPECT_TRUE(fails(await(store.restore(info.id)), DbError::Corrupt, info.id));
  const auto scan = [](Connection& snapshot, Connection&) { snapshot.execute("SELECT * FROM t"); };
  EXPECT_TRUE(fails(await(store.restore_with(info.id, scan)), DbError::Corrupt, info.id));
  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_EQ(rows(), "1");
}

TEST_F(Snapshots, RestoreWithBringsBackChosenRowsAllOrNone) {
  const std::string id = create("one").id;
  value(write(sql("UPDATE t SET x = 2")));
  Closure then;
  const auto bring_back = [&](Connection& snapshot, Connection& live) {
    const int x = snapshot.query_one<int>("SELECT x FROM t");
    insert(x)(live);
    then(snapshot);
    return x;
  };

  then = [](Connection&) { throw std::runtime_error("second thoughts"); };
  EXPECT_TRUE(fails(await(store.restore_with(id, bring_back)), DbError::Interact, "thoughts"));
  then = insert(3);
  EXPECT_TRUE(fails(await(store.restore_with(id, bring_back)), DbError::Sql, "readonly"));

  Latch running;
  then = [&](Connection& snapshot) {
    running.open();
    snapshot.execute(endless);
  };
  auto slow = start(store.restore_with(id, bring_back, {.timeout = 1s}));
  running.wait();
  advance(1s);
  EXPECT_TRUE(fails(slow.get(), DbError::Timeout));
  EXPECT_EQ(rows(), "2");

  then = [](Connection&) {};
  EXPECT_EQ(value(await(store.restore_with(id, bring_back))), 1);
  EXPECT_EQ(rows(), "2,1");
}

TEST_F(Snapshots, ReadsWritesAndReconcileGoOnBesideACreate) {
  value(write(sql(ballast)));
  Hold hold;
  const auto pause = [&](Progress) { hold.here(); };
  auto creating = start(store.create("slow", {.progress = pause}));
  hold.reached.wait();
  EXPECT_TRUE(ok(write(insert(2))));
  EXPECT_EQ(rows(), "1,2");
  EXPECT_EQ(reconciled(), "0 0 0 0 0");
  EXPECT_THAT(list(), IsEmpty());

  hold.release.open();
  EXPECT_EQ(Outsider(value(creating.get()).path).run("SELECT x FROM t"), "1");
  expect_agreement();
}

TEST_F(Snapshots, ACreateThatIsCancelledOrTimesOutLeavesNothing) {
  value(write(sql(ballast)));
  for (const DbError::Kind kind : {DbError::Cancelled, DbError::Timeout}) {
    Hold hold;
    const auto pause = [&](Progress) { hold.here(); };
    auto creating = start(store.create("slow", {.timeout = 1s, .progress = pause}));
    hold.reached.wait();
    kind == DbError::Cancelled ? creating.cancel() : advance(1s);
    hold.release.open();
    EXPECT_TRUE(fails(creating.get(), kind));
    EXPECT_THAT(names_in(folder), ElementsAre("metadata.db"));
  }
}

TEST_F(Snapshots, PruneKeepsTheNewestThatCanBeRead) {
  for (const char* label : {"a", "b", "c"}) create(label);
  write_file(create("ruined").path, "");
  EXPECT_EQ(value(await(store.prune(10))), 0);
  EXPECT_EQ(value(await(store.prune(2))), 1);
  EXPECT_EQ(labels(), "c,b");
  EXPECT_EQ(value(await(store.prune(0))), 2);
  EXPECT_EQ(names_in(folder).size(), 2);  // the index, and the file that it could not judge
}

TEST_F(Snapshots, ARemovedSnapshotNeverComesBackEvenIfItsFileStays) {
  const std::string id = create("a").id;
  {
    const StepHook hook([](std::string_view action, std::string_view path) {
      return action == "remove" && path.ends_with(".removed");
    });
    ASSERT_TRUE(ok(await(store.remove(id))));
  }
  fs::remove(index());
  EXPECT_THAT(list(), IsEmpty());
  EXPECT_TRUE(fails(await(store.restore(id)), DbError::Other, "no snapshot"));
  EXPECT_TRUE(fails(await(store.remove(id)), DbError::Other, "no snapshot"));
  EXPECT_EQ(reconciled(), "0 0 0 1 0");
  expect_agreement();
}

TEST_F(Snapshots, ReconcileReportsWhatItDid) {
  fs::remove(create("lost").path);
  const SnapshotInfo unlisted = create("unlisted");
  const SnapshotInfo stale = create("stale");
  Outsider(index()).run(
      fmt::format("DELETE FROM snapshots WHERE id = '{}';"
                  "UPDATE snapshots SET size_bytes = 1 WHERE id = '{}'",
                  unlisted.id, stale.id));
  fs::create_directory(folder / ".copool-tmp-abcdef");
  write_file(folder / ".copool-tmp-abcdef" / "staged", "half");

  EXPECT_EQ(reconciled(), "1 1 1 1 0");
  EXPECT_THAT(list(), ElementsAre(stale, unlisted));
  expect_agreement();
  EXPECT_EQ(reconciled(), "0 0 0 0 0");
}

TEST_F(Snapshots, OpenReconcilesInTheBackground) {
  create("a");
  Outsider(index()).run("DELETE FROM snapshots");
  open_store();
  EXPECT_EQ(labels(), "a");
}

TEST_F(Snapshots, StrangersFilesAreLeftAlone) {
  const SnapshotInfo info = create("a");
  for (const char* name : {"notes.txt", "x.removed", "snapshot-1.sqlite", ".copool-tmp-mine"}) {
    write_file(folder / name, "theirs");
  }
  fs::copy_file(info.path, folder / "snapshot-20200101T000000Z-00000000.sqlite");
  const std::vector<std::string> before = names_in(folder);
  EXPECT_THAT(reconcile().skipped, ElementsAre(HasSubstr("describes itself as")));
  EXPECT_EQ(labels(), "a");
  EXPECT_EQ(names_in(folder), before);
}

TEST_F(Snapshots, AnotherProgramsMetadataDbIsNotTakenForTheIndex) {
  for (const int user_version : {0, 1}) {
    fs::remove(index());
    Outsider(index()).run(
        fmt::format("CREATE TABLE books(x); PRAGMA user_version = {}", user_version));
    const std::string before = read_file(index());
    EXPECT_TRUE(fails(await(store.open()), DbError::Other, "is not a snapshot index"));
    EXPECT_TRUE(read_file(index()) == before);
  }
}

TEST_F(Snapshots, ALostOrDamagedIndexIsRebuilt) {
  create("a");
  create("b");
  const std::vector<SnapshotInfo> all = list();
  const std::vector<std::function<void()>> mishaps{
      [&] { fs::remove(index()); },
      [&] { write_file(index(), ""); },
      [&] { write_file(index(), std::string(5000, 'j')); },
      [&] { fs::resize_file(index(), 4096); },
      [&] { damage(index()); },
      [&] { Outsider(index()).run("DROP TABLE snapshots"); },
      [&] { Outsider(index()).run("UPDATE snapshots SET size_bytes = 'big'"); }};
  for (const auto& mishap : mishaps) {
    mishap();
    EXPECT_EQ(list(), all);
    mishap();
    EXPECT_EQ(reconciled(), "0 2 0 0 0");
    mishap();
    open_store();
    EXPECT_EQ(list(), all);
  }
}

TEST_F(Snapshots, ARebuildLogsTheSnapshotsThatItLeavesOut) {
  const SnapshotInfo ruined = create("ruined");
  fs::resize_file(ruined.path, 4096);
  fs::remove(index());
  EXPECT_THAT(list(), IsEmpty());
  EXPECT_THAT(log.text(), HasSubstr(ruined.id));
}

TEST_F(Snapshots, TwoStoresShareAFolderAndOneBlockingThread) {
  asio::thread_pool thread(1);
  options.blocking_executor = thread.get_executor();
  DbPool other_pool(io.get_executor(), std::exchange(options, {}));
  value(await(other_pool.open(make_database("other.db", 2))));
  SnapshotStore other(other_pool, folder);
  value(await(other.open()));
  for (int round = 0; round < 10; ++round) {
    auto ours = start(store.create("ours"));
    auto theirs = start(other.create("theirs"));
    auto tidying = start(other.reconcile());
    EXPECT_EQ(reconciled(), "0 0 0 0 0");
    EXPECT_TRUE(ok(ours.get()));
    EXPECT_TRUE(ok(theirs.get()));
    EXPECT_TRUE(ok(tidying.get()));
  }
  EXPECT_EQ(list().size(), 20);
  expect_agreement();
}

}  // namespace
}  // namespace copool::test
