#include "migrations/migration_test.hpp"
#include "support/child.hpp"
#include "support/faults.hpp"

#include <csignal>
#include <list>

namespace copool::test {
namespace {

JournalMode mode_named(std::string_view name) {
  return name == "wal" ? JournalMode::Wal : JournalMode::Delete;
}

/// Opens each file that it is told to.
const Part server("server", [](const Part::Args& args, Channel& parent) {
  asio::io_context io;
  const Migration outside(3, "", "-- no-transaction\nINSERT INTO t VALUES (3); VACUUM");
  DbPool pool(io.get_executor(), {.journal = mode_named(args.at(0)),
                                  .migrations = {step(1), step(2), outside, step(4), step(5)},
                                  .migration_rules = {.wait_timeout = 1min}});
  parent.say("ready");
  while (const auto file = parent.hear()) {
    const Result<void> opened = Task(io, pool.reopen(*file)).get();
    parent.say(opened ? "open" : opened.error().message());
  }
});

TEST_F(Migrations, EightProcessesThatStartTogetherApplyEachStepOnce) {
  for (const std::string mode : {"wal", "delete"}) {
    std::list<Child> servers;
    for (int i = 0; i < 8; ++i) servers.emplace_back(server, Part::Args{mode}).hear();
    for (int round = 0; round < 6; ++round) {
      const fs::path fresh = dir / fmt::format("{}-{}.db", mode, round);
      for (Child& child : servers) child.say(fresh);
      for (Child& child : servers) ASSERT_EQ(child.hear(), "open");
      ASSERT_EQ(Outsider(fresh).run("SELECT x FROM t"), "1,2,3,4,5");
    }
  }
}

std::vector<Migration> steps_to_kill() {
  return {{1, "wrapped", "BEGIN; INSERT INTO t VALUES (1); COMMIT; CREATE TABLE made_1(x)"},
          {2, "plain", "CREATE TABLE made_2(x); INSERT INTO t VALUES (2)"}};
}

/// Is killed just before its Nth change to the disk.
const Part victim("victim", [](const Part::Args& args, Channel&) {
  int left = std::stoi(args.at(2));
  const StepHook hook([&](std::string_view, std::string_view) {
    if (left-- == 0) std::raise(SIGKILL);
    return false;
  });
  asio::io_context io;
  DbPool pool(
      io.get_executor(),
      {.journal = mode_named(args.at(0)), .migrations = steps_to_kill(), .vfs = hooked_vfs()});
  value(Task(io, pool.open(args.at(1))).get());
  value(Task(io, pool.close()).get());
});

TEST_F(Migrations, AKillAtAnyPointLeavesEachStepWholeOrAbsent) {
  options.vfs = hooked_vfs();
  for (const std::string mode : {"wal", "delete"}) {
    options.journal = mode_named(mode);
    std::set<std::string> seen;
    for (int point = 0, status = -SIGKILL; status != 0; ++point) {
      file = dir / fmt::format("{}-{}.db", mode, point);
      Outsider(file).run("PRAGMA synchronous = OFF; CREATE TABLE t(x)");
      status = Child(victim, {mode, file, std::to_string(point)}).wait();
      ASSERT_THAT(status, ::testing::AnyOf(0, -SIGKILL));

      const std::string state = Outsider(file).run(
          "PRAGMA synchronous = OFF; SELECT x FROM t; SELECT name FROM sqlite_schema WHERE name "
          "LIKE 'made%'");
      seen.insert(state + (state.empty() ? "" : " as " + versions()));
      ASSERT_TRUE(ok(open_at(steps_to_kill())));
      ASSERT_EQ(rows(), "1,2");
    }
    EXPECT_THAT(seen, ElementsAre("", "1,2,made_1,made_2 as 1,2", "1,made_1 as 1"));
  }
}

}  // namespace
}  // namespace copool::test
