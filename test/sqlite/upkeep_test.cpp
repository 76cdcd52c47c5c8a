#include "sqlite/db_test.hpp"
#include "sqlite/wal.hpp"

#include <deque>

namespace copool::test {
namespace {

using ::testing::HasSubstr;

using UpkeepTest = DbTest;

TEST_F(UpkeepTest, InDeleteModeTheOptimizeWaitsForAQuietMoment) {
  options.journal = JournalMode::Delete;
  open();
  value(write(sql("CREATE INDEX by_x ON t(x); INSERT INTO t VALUES (1)")));
  Hold hold;
  auto slow = hold_reader(hold, {.timeout = no_timeout});
  advance(1h);
  EXPECT_EQ(rows(), "1");
  hold.release.open();
  value(slow.get());
  advance(1min);
  EXPECT_EQ(ask("SELECT stat FROM sqlite_stat1"), "1 1");
}

constexpr std::string_view one_mebibyte = "UPDATE t SET x = randomblob(1 << 20)";

TEST_F(UpkeepTest, OverlappingReadsDoNotLetTheWalGrowWithoutBound) {
  options.durability = Durability::Normal;
  open();
  value(write(insert(1)));

  // A new read begins before the old one ends, so there is always one in the WAL. The old one ends
  // sooner only if the new one is kept from starting.
  std::deque<Hold> holds(1);
  auto reading = hold_reader(holds.back());
  std::uintmax_t largest = 0;
  for (int i = 0; i < 140; ++i) {
    auto writing = start_write(sql(one_mebibyte));
    run_until(
        [&] { return writing.done() || pool.metrics().wal_bytes > detail::Checkpointer::limit; });
    Hold& old = holds.back();
    if (!writing.done()) old.release.open();
    value(writing.get());
    auto next = hold_reader(holds.emplace_back());
    old.release.open();
    value(std::exchange(reading, next).get());
    largest = std::max(largest, std::filesystem::file_size(dir / "app.db-wal"));
  }
  holds.back().release.open();
  value(reading.get());
  EXPECT_GT(largest, detail::Checkpointer::limit) << "the reads did starve the checkpoint";
  EXPECT_LT(largest, detail::Checkpointer::limit + (4 << 20));
  EXPECT_EQ(log.text(), "");
}

TEST_F(UpkeepTest, ALongReadIsLoggedOnceAndNotWaitedFor) {
  options.durability = Durability::Normal;
  open();
  value(write(insert(1)));
  Hold hold;
  auto reading = hold_reader(hold);
  advance(1s);
  for (int i = 0; i < 70; ++i) value(write(sql(one_mebibyte)));
  EXPECT_THAT(log.text(), HasSubstr("a long read"));
  EXPECT_EQ(std::ranges::count(log.text(), '\n'), 1);
  hold.release.open();
  value(reading.get());
}

TEST_F(UpkeepTest, StatisticsAppearOnceAnIntervalForTablesThatOnlyReadersQuery) {
  open();
  const auto add = [&](int count) {
    value(
        write(sql(fmt::format("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n "
                              "LIMIT {}) INSERT INTO t SELECT i FROM n",
                              count))));
  };
  const auto pass = [&](Duration time) {
    advance(time);
    value(write(sql("")));  // queued behind the optimize, if there is one
  };
  const auto counted_rows = [&] { return std::stoi(ask("SELECT stat FROM sqlite_stat1")); };
  value(write(sql(R"(CREATE INDEX "by ""x" ON t(x))")));
  add(10);
  EXPECT_EQ(ask("SELECT count(*) FROM t WHERE x = 1"), "1");

  pass(1h - 1s);
  EXPECT_ANY_THROW(counted_rows());
  pass(1s);
  EXPECT_EQ(counted_rows(), 10);
  EXPECT_EQ(pool.metrics().readers.total_created, 2U) << "the reader has loaded them";

  add(20'000);
  pass(1h - 1s);
  EXPECT_EQ(counted_rows(), 10);
  pass(1s);
  EXPECT_GT(counted_rows(), 5000);
  EXPECT_EQ(log.text(), "");
}

}  // namespace
}  // namespace copool::test
