// The read transaction that stays open between reads in place hides no commit, and soon ends.

#include "sqlite/connection/session.hpp"
#include "sqlite/statements/statement_test.hpp"
#include "support/child.hpp"

#include <boost/asio/thread_pool.hpp>
#include <thread>

namespace copool::test {
namespace {

/// Runs each line that it hears.
const Part other_program("other_program", [](const Part::Args& args, Channel& parent) {
  Outsider db(args.at(0));
  db.run("PRAGMA synchronous = OFF");
  while (const std::optional<std::string> line = parent.hear()) parent.say(db.run(*line));
});

class KeptSnapshot : public StatementTest {
 protected:
  /// Counts the transactions that readers begin on the test's thread.
  void count_begins(Connection& db) {
    const auto trace = [](unsigned, void* test, void*, void* text) {
      auto& self = *static_cast<KeptSnapshot*>(test);
      if (std::this_thread::get_id() != self.loop) return 0;
      if (std::string_view(static_cast<const char*>(text)) == "BEGIN") ++self.begins;
      return 0;
    };
    sqlite3_trace_v2(db.native_handle(), SQLITE_TRACE_STMT, trace, this);
  }
  void open_and_count_begins() {
    options.on_connect = [this](Connection& db, Role) { count_begins(db); };
    open_with_users();
  }
  /// Waits for every read transaction to end.
  static std::string empty_the_wal(const std::filesystem::path& database) {
    Outsider other(database);
    other.run("PRAGMA busy_timeout = 30000; UPDATE users SET credit = credit + 1");
    return other.run("PRAGMA wal_checkpoint(TRUNCATE)");
  }

  const std::thread::id loop = std::this_thread::get_id();
  std::uint64_t begins = 0;
};

TEST_F(KeptSnapshot, ServesReadsThatFollowClosely) {
  open_and_count_begins();
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  EXPECT_EQ(begins, 0) << "reads that are far apart need no transaction";

  keep_snapshot();
  ASSERT_GT(begins, 0);
  // On a slow machine it may have been released already, so one reuse is enough.
  bool reused = false;
  for (int attempt = 0; attempt < 10'000 && !reused; ++attempt) {
    keep_snapshot();
    const auto before = std::pair(begins, in_place());
    value(await(pool.try_read(credit_of(1))));
    reused = begins == before.first && in_place() > before.second;
  }
  EXPECT_TRUE(reused);
}

TEST_F(KeptSnapshot, LastsExactlyUntilAnotherProcessCommits) {
  open_with_users();
  Child other(other_program, {file});
  // A connection of the test's own, so that no thread ends the snapshot for its age.
  detail::Session session({.file = file, .flags = SQLITE_OPEN_READONLY});
  const auto statement = credit_of(1);
  for (int run = 0; run < many_runs; ++run) {
    statement(session.sql());
    session.shortcuts().note_run(statement);
  }
  ASSERT_NE(session.shortcuts().find_in_place_read(statement), nullptr);
  count_begins(session.sql());
  const auto credit = [&] {
    EXPECT_TRUE(session.shortcuts().choose_snapshot(/*may_reuse=*/true, /*keep=*/true));
    return statement(session.sql());
  };

  EXPECT_EQ(credit(), 10);
  other.ask("BEGIN; UPDATE users SET credit = 11");
  EXPECT_EQ(credit(), 10);
  EXPECT_EQ(begins, 1);
  other.ask("COMMIT");
  EXPECT_EQ(credit(), 11);
  EXPECT_EQ(credit(), 11);
  EXPECT_EQ(begins, 2);
}

TEST_F(KeptSnapshot, HidesNoCommitFromAStatementOrAClosure) {
  options.durability = Durability::Normal;
  open_with_users();
  Child other(other_program, {file});
  for (int credit = 0; credit < 60; ++credit) {
    keep_snapshot();
    const std::string update = fmt::format("UPDATE users SET credit = {} WHERE id = 1", credit);
    credit % 3 == 0 ? value(write(sql(update))) : void(other.ask(update));
    if (credit % 2 == 0) {
      EXPECT_EQ(value(await(pool.try_read(credit_of(1)))), credit);
    } else {
      EXPECT_EQ(ask("SELECT credit FROM users WHERE id = 1"), std::to_string(credit));
    }
  }
}

TEST_F(KeptSnapshot, NeverCoversAnAttachedDatabase) {
  const std::string extra = dir / "extra.db";
  Outsider other(extra);
  other.run("PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; CREATE TABLE e AS SELECT 0 n");
  options.on_connect = [extra](Connection& db, Role) { db.execute("ATTACH ? AS extra", extra); };
  open_with_users();

  const auto joined = query_one<int>("SELECT n FROM users, e WHERE id = 1");
  EXPECT_FALSE(comes_to_run_in_place(joined));
  for (int n = 1; n <= 20; ++n) {
    keep_snapshot();
    other.run("UPDATE e SET n = n + 1");
    EXPECT_EQ(value(await(pool.try_read(joined))), n);
  }
}

TEST_F(KeptSnapshot, EndsThoughTheLoopHasStopped) {
  open_and_count_begins();
  for (int round = 0; round < 5; ++round) {
    keep_snapshot();
    EXPECT_EQ(empty_the_wal(file), "0,0,0");
  }
  EXPECT_GE(begins, 5);
}

TEST_F(KeptSnapshot, EndsWhenTheContextIsDestroyed) {
  open_with_users();
  value(await(pool.close()));
  for (int round = 0; round < 5; ++round) {
    std::optional<asio::io_context> context(std::in_place);
    const DbPool doomed(context->get_executor(), options);
    value(Task(*context, doomed.open(file)).get());
    const auto read_on = [&]() -> asio::awaitable<void> {
      while (doomed.metrics().inline_reads < 50) value(co_await doomed.try_read(credit_of(1)));
    };
    Task(*context, read_on()).get();
    context.reset();
    EXPECT_THAT(names_in(dir.path()), ::testing::ElementsAre("app.db"));
    EXPECT_TRUE(fails(await(doomed.try_read(credit_of(1))), DbError::Closed));
  }
}

TEST_F(KeptSnapshot, IsNotUsedOnABlockingExecutorWhichMightNeverEndIt) {
  asio::thread_pool threads(2);
  options.blocking_executor = threads.get_executor();
  open_and_count_begins();
  options.blocking_executor = nullptr;
  keep_snapshot();
  keep_snapshot();
  EXPECT_EQ(begins, 0);
}

}  // namespace
}  // namespace copool::test
