// Each operation is cut short at each step that changes the disk: by SIGKILL, and by a full disk.

#include "snapshot/snapshot_test.hpp"
#include "support/child.hpp"
#include "support/faults.hpp"

#include <csignal>
#include <set>

namespace copool::test {
namespace {

struct Operation {
  std::string name;
  /// The state that it leads to from `old_state`.
  std::string new_state;
};

/// The rows, the snapshots' labels, and the row of the backup.
const std::string old_state = "1,2 | first | 9";

const std::vector<Operation> operations{
    {"replace", "9 | first | 9"}, {"mend", "9 | first | 9"},
    {"reset", " | first | 9"},    {"backup", "1,2 | first | 1,2"},
    {"restore", "1 | first | 9"}, {"create", "1,2 | second,first | 9"},
    {"remove", "1,2 |  | 9"}};

DbPoolOptions options_for(std::string_view mode) {
  return {.journal = mode == "wal" ? JournalMode::Wal : JournalMode::Delete,
          .migrations = {{1, "t", "CREATE TABLE IF NOT EXISTS t(x)"}},
          .vfs = hooked_vfs(),
          .shared_sync = SharedSync::On,
          .logger = LogCapture().logger()};
}

/// A program about to run one operation, with a commit in its WAL.
class Program {
 public:
  Program(asio::io_context& io, const fs::path& home, std::string_view mode)
      : pool(io.get_executor(), options_for(mode)),
        store(pool, home / "snapshots"),
        io_(io),
        home_(home) {
    value(await(pool.open(home / "app.db")));
    value(await(store.open()));
    id_ = value(await(store.list())).at(0).id;
    value(write("INSERT INTO t VALUES (2)"));
  }

  Result<void> run(std::string_view operation) {
    if (operation == "reset") return await(pool.reset_to_empty());
    if (operation == "backup") return await(pool.backup_to(home_ / "backup.db"));
    if (operation == "restore") return await(store.restore(id_));
    if (operation == "remove") return await(store.remove(id_));
    if (operation == "create") {
      const Result<SnapshotInfo> made = await(store.create("second"));
      return made ? Result<void>() : std::unexpected(made.error());
    }
    if (operation == "mend") pool.mark_corrupt();
    return await(pool.replace_with_file(home_ / "backup.db"));
  }

  Result<void> write(const char* sql) {
    return await(pool.try_write([&](Connection& db) { db.execute(sql); }));
  }

  DbPool pool;
  SnapshotStore store;

 private:
  template <class T>
  T await(asio::awaitable<T> work) {
    return Task(io_, std::move(work)).get();
  }

  asio::io_context& io_;
  const fs::path home_;
  std::string id_;
};

const Part victim("victim", [](const Part::Args& args, Channel& parent) {
  asio::io_context io;
  Program program(io, args.at(0), args.at(1));
  int steps_left = std::stoi(args.at(3));
  const StepHook hook([&](std::string_view action, std::string_view path) {
    if (steps_left-- > 0) return false;
    parent.say(fmt::format("{} {}", action, path));
    return std::raise(SIGKILL) != 0;
  });
  value(program.run(args.at(2)));
  parent.say("done");
  std::raise(SIGKILL);
});

class Interrupted : public SnapshotTest,
                    public ::testing::WithParamInterface<std::tuple<Operation, std::string>> {
 protected:
  Interrupted() {
    fs::create_directory(home);
    file = home / "app.db";
    folder = home / "snapshots";
    options = options_for(mode);
    open_with(1);
    open_store();
    create("first");
    make_database("home/backup.db", 9);
    value(await(pool.close()));
    fs::rename(home, dir / "template");
  }

  void start_over() {
    value(await(pool.close()));
    fs::remove_all(home);
    fs::copy(dir / "template", home, fs::copy_options::recursive);
  }

  std::string state() {
    return fmt::format("{} | {} | {}", rows(), labels(),
                       Outsider(home / "backup.db").run("SELECT x FROM t"));
  }

  /// Starts afresh on what was left, checks that all is sound, and gives the state.
  std::string recover() {
    options.create = false;  // the live path is never absent
    value(try_open(file));
    EXPECT_TRUE(ok(await(pool.check_integrity())));
    open_store();
    expect_agreement();
    for (const SnapshotInfo& info : list()) {
      EXPECT_EQ(Outsider(info.path).run("PRAGMA integrity_check"), "ok");
    }
    return state();
  }

  const Operation& operation = std::get<0>(GetParam());
  const std::string& mode = std::get<1>(GetParam());
  const fs::path home = dir / "home";
};

INSTANTIATE_TEST_SUITE_P(Each, Interrupted,
                         ::testing::Combine(::testing::ValuesIn(operations),
                                            ::testing::Values("wal", "delete")),
                         [](const auto& each) {
                           return std::get<0>(each.param).name + "_" + std::get<1>(each.param);
                         });

TEST_P(Interrupted, ByAKillAtAnyStepLeavesTheOldStateOrTheNew) {
  std::vector<std::string> states;
  for (std::string died_at; died_at != "done";) {
    start_over();
    Child child(victim, {home, mode, operation.name, std::to_string(states.size())});
    died_at = child.hear().value();
    SCOPED_TRACE(died_at);
    ASSERT_EQ(child.wait(), -SIGKILL);
    states.push_back(recover());

    value(await(pool.backup_to(home / "later.db")));  // which clears what the crash left
    for (const std::string& name : names_in(home)) EXPECT_FALSE(name.starts_with(".copool-tmp"));
  }
  RecordProperty("steps", static_cast<int>(states.size()));
  states.erase(std::ranges::unique(states).begin(), states.end());
  EXPECT_THAT(states, ElementsAre(old_state, operation.new_state));
}

TEST_P(Interrupted, ByAFullDiskAtAnyStepGivesAClearErrorAndLosesNothing) {
  int refusals = 0;
  bool struck = true;
  for (int full_at = 0; struck; ++full_at) {
    start_over();
    Program program(io, home, mode);
    pool = program.pool;
    store = program.store;

    // From then on, all that needs room fails.
    std::string first;
    int steps = 0;
    std::optional<StepHook> full_disk;
    full_disk.emplace([&](std::string_view action, std::string_view path) {
      if (steps++ == full_at) first = fmt::format("{} {}", action, path);
      return steps == full_at + 1 ||
             (steps > full_at && action != "remove" && action != "truncate");
    });
    const Result<void> result = program.run(operation.name);
    SCOPED_TRACE(fmt::format("step {}: {}", full_at, first));

    std::set<std::string> allowed{operation.new_state};
    if (!result) {
      ++refusals;
      EXPECT_THAT(result.error().message(),
                  ::testing::ContainsRegex("disk is full|No space left|disk I/O error"));
      EXPECT_THAT(result.error().message(), HasSubstr(home.native()));
      if (!result.error().outcome_unknown()) allowed.clear();
      allowed.insert(old_state);
    }
    if (!allowed.contains(operation.new_state) && !pool.is_corrupt()) {
      EXPECT_EQ(rows(), "1,2");  // served while the disk is still full
    }
    full_disk.reset();
    struck = !first.empty();
    EXPECT_THAT(allowed, ::testing::Contains(recover()));
  }
  RecordProperty("refusals", refusals);
  EXPECT_GE(refusals, 2);
}

using FailedSwap = SnapshotTest;

TEST_F(FailedSwap, WhoseCheckpointCouldNotSyncStopsWritesUntilAReopen) {
  options = options_for("wal");
  open_with(1);
  {
    const StepHook hook([&](std::string_view action, std::string_view path) {
      return action == "sync" && path == file;
    });
    ASSERT_TRUE(fails(await(pool.reset_to_empty()), DbError::Sql, "disk I/O error"));
  }
  EXPECT_TRUE(fails(write(insert(2)), DbError::Other, "until the pool is reopened"));
  value(await(pool.reopen(file)));
  EXPECT_TRUE(ok(write(insert(2))));
  EXPECT_EQ(rows(), "1,2");
}

}  // namespace
}  // namespace copool::test
