// When a read runs on its caller's thread, and what it must give way to.

#include "sqlite/statements/statement_test.hpp"

namespace copool::test {
namespace {

using InPlace = StatementTest;

TEST_F(InPlace, AfterTwoQuickRunsOnAReader) {
  open_with_users();
  for (int run = 1; run <= 5; ++run) {
    EXPECT_EQ(value(fetch(credit_of(run))), 10 * run);
    EXPECT_EQ(in_place(), std::max(run - 2, 0));
  }
}

TEST_F(InPlace, EvenIfClosuresRunTheSameTextSlowly) {
  open_with_users();
  for (int run = 0; run < 3; ++run) {
    value(read([](Connection& db) { count_to(1000)(db); }));
    value(fetch(count_to(2)));
  }
  EXPECT_EQ(in_place(), 1);
}

TEST_F(InPlace, NotForAStatementThatIsSlowOnAReader) {
  open_with_users();
  EXPECT_FALSE(comes_to_run_in_place(count_to(1000)));
}

TEST_F(InPlace, NotForAWhileAfterRepeatedMisses) {
  open_with_users();
  // This takes few steps, so a reader finds it quick for any argument.
  const auto hex_length = [](int size) {
    return query_one<int>("SELECT length(hex(zeroblob($1)))", size);
  };
  ASSERT_TRUE(comes_to_run_in_place(hex_length(1)));
  for (int run = 0; run < 4; ++run) EXPECT_EQ(value(fetch(hex_length(50'000))), 100'000);
  EXPECT_FALSE(comes_to_run_in_place(hex_length(1)));
  value(fetch(hex_length(1)));
  EXPECT_TRUE(comes_to_run_in_place(hex_length(1)));
}

TEST_F(InPlace, NotWithoutTheOption) {
  options.inline_reads = false;
  open_with_users();
  EXPECT_FALSE(comes_to_run_in_place(credit_of(1)));
}

TEST_F(InPlace, NotInDeleteMode) {
  options.journal = JournalMode::Delete;
  open_with_users();
  EXPECT_FALSE(comes_to_run_in_place(credit_of(1)));
}

TEST_F(InPlace, NotInMemory) {
  file = ":memory:";
  open_with_users();
  EXPECT_FALSE(comes_to_run_in_place(credit_of(1)));
}

TEST_F(InPlace, NotForACallWithoutATransaction) {
  open_with_users();
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  EXPECT_FALSE(comes_to_run_in_place(credit_of(1), {.transaction = false}));
}

TEST_F(InPlace, OnAPoolThatOnlyReads) {
  open_with_users();
  options.read_only = true;
  value(try_open(file));
  EXPECT_TRUE(comes_to_run_in_place(credit_of(1)));
  Outsider(file).run("UPDATE users SET credit = 7");
  EXPECT_EQ(value(fetch(credit_of(1))), 7);
}

TEST_F(InPlace, BesideASlowReadOnAnotherConnection) {
  open_with_users();
  Hold hold;
  auto slow = hold_reader(hold);
  clock->advance(1s);
  EXPECT_TRUE(comes_to_run_in_place(credit_of(1)));
  hold.release.open();
  value(slow.get());
}

TEST_F(InPlace, NotAheadOfAReadThatArrivedEarlier) {
  options.readers = 1;
  open_with_users();
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  const std::uint64_t before = in_place();
  // The reader's thread may not have woken yet when the statement arrives.
  for (int round = 0; round < 50; ++round) {
    Hold hold;
    std::vector<int> order;
    pool.async_read([&](Connection&) { hold.here(); },
                    [&](const Result<void>&) { order.push_back(1); });
    pool.async_read(credit_of(1), [&](const Result<int>&) { order.push_back(2); });
    hold.release.open();
    run_until([&] { return order.size() == 2; });
    EXPECT_THAT(order, ::testing::ElementsAre(1, 2));
  }
  EXPECT_EQ(in_place(), before);
}

TEST_F(InPlace, ACallerInATightLoopLetsOtherHandlersRun) {
  open_with_users();
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  std::uint64_t longest = 0;
  const auto read_until_interrupted = [&]() -> asio::awaitable<void> {
    for (int round = 0; round < 10; ++round) {
      const auto handled = std::make_shared<bool>(false);
      asio::post(io, [handled] { *handled = true; });
      const std::uint64_t before = in_place();
      while (!*handled && in_place() - before < 1000) {
        clock->advance(round % 2 == 0 ? 0us : 100us);
        value(co_await pool.try_read(credit_of(1)));
      }
      longest = std::max(longest, in_place() - before);
    }
  };
  await(read_until_interrupted());
  EXPECT_GT(longest, 1) << "it should not yield at every call";
  EXPECT_LE(longest, 256);
}

TEST_F(InPlace, NotAheadOfARestore) {
  open_with_users();
  value(await(pool.backup_to(dir / "backup.db")));
  value(write(sql("UPDATE users SET credit = 0")));
  keep_snapshot();

  auto restore = start(pool.replace_with_file(dir / "backup.db"));
  EXPECT_EQ(value(await(pool.try_read(credit_of(1)))), 10);
  value(restore.get());
  EXPECT_TRUE(comes_to_run_in_place(credit_of(1)));
}

TEST_F(InPlace, NotAfterACloseHasBegun) {
  open_with_users();
  keep_snapshot();
  auto close = start(pool.close());
  EXPECT_TRUE(fails(await(pool.try_read(credit_of(1))), DbError::Closed));
  value(close.get());
  EXPECT_TRUE(fails(await(pool.try_read(credit_of(1))), DbError::Closed));
  EXPECT_THAT(names_in(dir.path()), ::testing::ElementsAre("app.db"));
}

TEST_F(InPlace, ReadsWithoutAPauseLetTheWalStartAgain) {
  open_with_users();
  keep_snapshot();
  auto vacuum = start_write(sql("VACUUM"), {.transaction = false});
  while (!vacuum.done()) EXPECT_EQ(value(await(pool.try_read(credit_of(1)))), 10);
  value(vacuum.get());
  EXPECT_EQ(pool.metrics().read_pauses, 1);
  EXPECT_EQ(std::filesystem::file_size(dir / "app.db-wal"), 0);
}

}  // namespace
}  // namespace copool::test
