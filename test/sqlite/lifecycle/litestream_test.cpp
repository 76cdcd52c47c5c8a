// These run a real Litestream, which `./dev test` puts on the PATH. Its replica and its settings
// are in the test's temporary folder.
//
// Version 0.5.10 can miss commits that are made during one of its own checkpoints, whichever
// program makes them. So these tests let it checkpoint only while nothing is being written.

#include "sqlite/lifecycle/storage_test.hpp"
#include "support/child.hpp"

#include <copool/snapshot/snapshot_store.hpp>

#include <fcntl.h>
#include <spdlog/fmt/chrono.h>
#include <unistd.h>

#include <fstream>
#include <thread>

namespace copool::test {
namespace {

/// Its arguments are a file for the output, and then Litestream's own.
const Part litestream_program("litestream", [](Part::Args args, Channel&) {
  const int output = ::open(args.at(0).c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
  ::dup2(output, STDOUT_FILENO);
  ::dup2(output, STDERR_FILENO);
  args[0] = "litestream";
  std::vector<char*> words(args.size() + 1);
  for (std::size_t i = 0; i < args.size(); ++i) words[i] = args[i].data();
  ::execvp(words[0], words.data());
  throw std::runtime_error("litestream is not on the PATH: run these tests with ./dev test");
});

class Litestream : public StorageTest {
 protected:
  static constexpr int writers = 64;

  Litestream() {
    options.checkpoints = Checkpoints::External;
    options.busy_timeout = 1min;  // Litestream takes the write lock, and the machine may be busy
    options.migrations = {{1, "t", "CREATE TABLE t(x)"}};
  }
  ~Litestream() override {
    if (HasFailure()) std::cerr << "Litestream's output:\n" << read_file(output);
  }

  int run(Part::Args args) const {
    args.insert(args.begin(), output);
    return Child(litestream_program, args).wait();
  }

  /// Litestream tries a checkpoint whenever the WAL has `checkpoint_pages`.
  void start_replicating(int checkpoint_pages = 100'000) {
    constexpr std::string_view text = R"(
dbs:
  - path: {}
    monitor-interval: 100ms
    min-checkpoint-page-count: {}
    checkpoint-interval: 1h
    replica:
      path: {}
      sync-interval: 100ms
)";
    write_file(settings,
               fmt::format(text, file.native(), checkpoint_pages, (dir / "replica").native()));
    if (run({"version"}) != 0) throw std::runtime_error("litestream does not run");
    tool.emplace(litestream_program, Part::Args{output, "replicate", "-config", settings});
    run_until(
        [&] { return run({"restore", "-config", settings, "-o", dir / "first.db", file}) == 0; });
    fs::remove(dir / "first.db");
  }

  /// Restores the replica to a file, in place of the one that it restored last.
  fs::path restore(Part::Args args = {}) {
    const fs::path copy = dir / "restored.db";
    fs::remove(copy);
    args.insert(args.begin(), {"restore", "-config", settings, "-o", copy});
    args.push_back(file);
    if (run(args) != 0) throw std::runtime_error("litestream could not restore");
    return copy;
  }

  /// The result of an integrity check, the number of rows, and a hash of them and of the schema.
  static std::string contents(const fs::path& database) {
    Outsider db(database);
    const std::string all =
        db.run("SELECT sql FROM sqlite_schema ORDER BY name; SELECT rowid, x FROM t");
    return fmt::format("{} {}", db.run("PRAGMA integrity_check; SELECT count(*) FROM t"),
                       std::hash<std::string>()(all));
  }

  /// Waits for the replica to catch up. This does not use `litestream sync`, after which version
  /// 0.5.10 may hold no read transaction, and would then be easier to work beside than it really
  /// is.
  void expect_replica_to_match(int count) {
    const std::string live = contents(file);
    EXPECT_THAT(live, ::testing::StartsWith(fmt::format("ok,{} ", count)));
    const auto gives_up = std::chrono::steady_clock::now() + 45s;
    std::string replica;
    while (replica != live && std::chrono::steady_clock::now() < gives_up) {
      replica = contents(restore());
    }
    EXPECT_EQ(replica, live);
  }

  /// Writes `pages` in one commit, and waits for Litestream to checkpoint and start the WAL again.
  void cause_checkpoint(int pages) {
    const auto wal_header = [&] {
      std::array<char, 32> header{};
      std::ifstream(beside(file, "-wal")).read(header.data(), header.size());
      return header;
    };
    const auto before = wal_header();
    value(write(sql(fmt::format("CREATE TABLE filler AS SELECT zeroblob({} * 4096)", pages))));
    run_until([&] { return wal_header() != before; });
  }

  /// A time after all that has happened, and before all that follows.
  static std::string mark_time() {
    using namespace std::chrono;
    // Litestream keeps times in milliseconds.
    const auto mark = ceil<milliseconds>(system_clock::now()) + 1ms;
    std::this_thread::sleep_until(mark + 2ms);
    return fmt::format("{:%FT%T}.{:03}Z", fmt::gmtime(system_clock::to_time_t(mark)),
                       mark.time_since_epoch().count() % 1000);
  }

  asio::awaitable<void> add_rows(int count, int bytes) {
    for (int i = 0; i < count; ++i) {
      value(
          co_await pool.try_write(execute("INSERT INTO t VALUES (hex(randomblob(?)))", bytes / 2)));
      value(co_await pool.try_read(query_one<int>("SELECT max(rowid) FROM t")));
    }
  }

  /// Runs the writers side by side, and returns how many rows they added.
  int write_from_many(int rows_each, int bytes = 100) {
    std::vector<Task<void>> tasks;
    tasks.reserve(writers);
    for (int i = 0; i < writers; ++i) tasks.push_back(start(add_rows(rows_each, bytes)));
    for (Task<void>& task : tasks) task.get();
    return writers * rows_each;
  }

  const fs::path settings = dir / "litestream.yml";
  const fs::path output = dir / "litestream.log";
  std::optional<Child> tool;
};

TEST_F(Litestream, ManyWritersNeverPauseReadsAndTheReplicaMatches) {
  open();
  // The WAL passes the 64 MiB at which a pool that makes its own checkpoints would pause reads.
  start_replicating();
  const int count = write_from_many(40, 30'000);
  EXPECT_GE(logged("the WAL has grown to"), 1U);
  EXPECT_EQ(pool.metrics().read_pauses, 0U);
  expect_replica_to_match(count);
}

TEST_F(Litestream, TheReplicaFollowsARestoreAndAResetAndCanGoBackBeforeThem) {
  constexpr int checkpoint_pages = 4000;  // more than the writers reach
  open();
  start_replicating(checkpoint_pages);
  const SnapshotStore store(pool, dir / "snapshots");
  value(await(store.open()));
  const int in_snapshot = write_from_many(5);
  const SnapshotInfo snapshot = value(await(store.create("early")));
  expect_replica_to_match(in_snapshot + write_from_many(5));
  const std::string before_restore = contents(file);
  const std::string time_before_restore = mark_time();

  ASSERT_TRUE(ok(await(store.restore(snapshot.id))));
  expect_replica_to_match(in_snapshot);
  cause_checkpoint(checkpoint_pages);
  const int until_reset = in_snapshot + write_from_many(3);
  expect_replica_to_match(until_reset);
  const std::string before_reset = contents(file);
  const std::string time_before_reset = mark_time();

  ASSERT_TRUE(ok(await(pool.reset_to_empty())));
  expect_replica_to_match(0);
  cause_checkpoint(checkpoint_pages);
  expect_replica_to_match(write_from_many(5));

  EXPECT_EQ(contents(restore({"-timestamp", time_before_restore})), before_restore);
  const fs::path recovered = restore({"-timestamp", time_before_reset});
  ASSERT_TRUE(ok(await(pool.replace_with_file(recovered))));
  EXPECT_EQ(contents(file), before_reset);
  expect_replica_to_match(until_reset);
  EXPECT_EQ(pool.metrics().read_pauses, 0U);
  EXPECT_EQ(log.text(), "");
}

TEST_F(Litestream, TheReplicaFollowsARestoreInTheMidstOfWrites) {
  open();
  start_replicating();
  const fs::path source = dir / "source.db";
  value(await(pool.backup_to(source)));
  Outsider(source).run("PRAGMA page_size = 1024; VACUUM;" + std::string(ballast));
  auto restored = start(pool.replace_with_file(source));
  const int count = write_from_many(20, 4000);
  ASSERT_TRUE(ok(restored.get()));
  expect_replica_to_match(count);
}

TEST_F(Litestream, NothingIsLostWhileThePoolOrTheToolIsDown) {
  open();
  start_replicating();
  int count = write_from_many(5);
  open();
  count += write_from_many(5);
  tool.reset();
  count += write_from_many(20, 4000);
  value(await(pool.close()));
  start_replicating();
  expect_replica_to_match(count);
}

TEST_F(Litestream, ItFollowsADamagedFilesReplacementAfterARestart) {
  open();
  start_replicating();
  int count = write_from_many(5);
  for (const bool clears_its_state : {false, true}) {
    value(await(pool.backup_to(dir / "backup.db")));
    expect_replica_to_match(count + write_from_many(5));
    pool.mark_corrupt();
    EXPECT_TRUE(fails(await(pool.replace_with_file(dir / "backup.db")), DbError::Busy,
                      "stop the replication tool"));
    tool.reset();
    ASSERT_TRUE(ok(await(pool.replace_with_file(dir / "backup.db"))));
    if (clears_its_state) {
      ASSERT_EQ(run({"reset", "-config", settings, file}), 0);
    }
    start_replicating();
    count += write_from_many(1);
    expect_replica_to_match(count);
  }
}

TEST_F(Litestream, WithoutTheOptionTheLogAndAFailedResetNameIt) {
  options.checkpoints = Checkpoints::Automatic;
  options.busy_timeout = 500ms;
  open_with(1);
  start_replicating();
  EXPECT_TRUE(fails(await(pool.reset_to_empty()), DbError::Busy,
                    "beside Litestream, set the option checkpoints to External"));
  EXPECT_EQ(rows(), "1");
  value(write(sql("INSERT INTO t VALUES (zeroblob(65 << 20))")));
  EXPECT_EQ(logged("Litestream keeps a read transaction open"), 1U) << log.text();
}

}  // namespace
}  // namespace copool::test
