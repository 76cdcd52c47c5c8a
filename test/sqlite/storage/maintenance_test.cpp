#include "sqlite/db_test.hpp"
#include "sqlite/storage/wal.hpp"

#include <deque>
#include <thread>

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

/// The parameter is what each write runs first.
class WalBound : public DbTest, public ::testing::WithParamInterface<const char*> {};
INSTANTIATE_TEST_SUITE_P(Upkeep, WalBound,
                         ::testing::Values("", "CREATE TEMP TABLE replaces_the_writer(x);",
                                           "PRAGMA wal_autocheckpoint = 0;"));

TEST_P(WalBound, OverlappingReadsDoNotLetTheWalGrowWithoutBound) {
  options.durability = Durability::Normal;
  open();
  value(write(insert(1)));

  // A new read begins before the old one ends, so there is always one in the WAL. The old one ends
  // sooner only if the new one is kept from starting.
  std::deque<Hold> holds(1);
  auto reading = hold_reader(holds.back());
  std::uintmax_t largest = 0;
  for (int i = 0; i < 140; ++i) {
    auto writing = start_write(sql(GetParam() + std::string(one_mebibyte)));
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

TEST_F(UpkeepTest, AReadThatIsAlmostLongDoesNotShortenTheWaitForTheOthers) {
  options.durability = Durability::Normal;
  open();
  value(write(insert(1)));
  Hold hold;
  auto reading = hold_reader(hold);
  advance(500ms - 1us);
  std::optional<Task<Result<void>>> writing;
  while (pool.metrics().wal_bytes <= detail::Checkpointer::limit) {
    writing = start_write(sql(one_mebibyte));
    run_until(
        [&] { return writing->done() || pool.metrics().wal_bytes > detail::Checkpointer::limit; });
  }
  // The writer waits by the real clock, so this read must really last a while.
  std::this_thread::sleep_for(20ms);
  hold.release.open();
  value(reading.get());
  value(writing->get());
  EXPECT_EQ(pool.metrics().wal_bytes, 0U);
  EXPECT_EQ(logged("a long read"), 0);
}

class VacuumTest : public DbTest {
 protected:
  VacuumTest() {
    open();
    value(write(sql(with_numbers(4000) + "INSERT INTO t SELECT zeroblob(2000) FROM n")));
    open();  // with an empty WAL
    before = on_disk();
    value(write(sql("DELETE FROM t WHERE rowid > 3000")));
  }
  std::uintmax_t on_disk() const {
    return std::filesystem::file_size(file) + std::filesystem::file_size(dir / "app.db-wal");
  }

  std::uintmax_t before = 0;
};

TEST_F(VacuumTest, ReturnsTheSpaceBeforeItIsAcknowledged) {
  EXPECT_EQ(ask("SELECT count(*) FROM t"), "3000");
  value(write(sql("VACUUM"), {.transaction = false}));
  EXPECT_LT(on_disk(), before * 4 / 5);
}

TEST_F(VacuumTest, BesideALongReadTheSpaceIsReturnedByTheFirstWriteAfterIt) {
  Hold hold;
  auto reading = hold_reader(hold);
  advance(1s);
  value(write(sql("VACUUM"), {.transaction = false}));
  EXPECT_GT(on_disk(), before);
  hold.release.open();
  value(reading.get());
  value(write(insert(1)));
  EXPECT_LT(on_disk(), before * 4 / 5);
}

TEST_F(VacuumTest, BesideAnotherProgramsReadItIsReturnedByALaterWrite) {
  Outsider other(file);
  other.run("BEGIN; SELECT count(*) FROM t");
  value(write(sql("VACUUM"), {.transaction = false}));
  value(write(insert(1)));
  EXPECT_GT(on_disk(), before);
  other.run("COMMIT");
  value(write(insert(2)));
  EXPECT_LT(on_disk(), before * 4 / 5);
}

TEST_F(UpkeepTest, TheWalOfAnAttachedDatabaseIsWatchedToo) {
  const std::filesystem::path side = dir / "side.db";
  Outsider(side).run("PRAGMA journal_mode = WAL; CREATE TABLE big(x); INSERT INTO big VALUES (1)");
  options.durability = Durability::Normal;
  options.on_connect = [&](Connection& db, Role) { db.execute("ATTACH ? AS side", side.native()); };
  open();

  // This read never ends, so the pool's attempt to restart that WAL shows in the log.
  Hold hold;
  auto reading = start_read([&](Connection& db) {
    db.execute("SELECT count(*) FROM big");
    hold.here();
  });
  hold.reached.wait();
  for (int i = 0; i < 20; ++i) value(write(sql("UPDATE big SET x = randomblob(4 << 20)")));
  EXPECT_EQ(logged("the WAL has grown to 6"), 1);
  hold.release.open();
  value(reading.get());
}

TEST_F(UpkeepTest, ANewIndexIsAnalysedExactlyAndTheOtherStatisticsAreKept) {
  open();
  value(write(sql(R"(
    CREATE TABLE songs(hidden, created, title);
    CREATE INDEX by_hidden ON songs(hidden); CREATE INDEX by_created ON songs(created);
    CREATE TABLE keyed(k PRIMARY KEY, v) WITHOUT ROWID; INSERT INTO keyed VALUES (1, 1);
    CREATE INDEX nothing_yet ON songs(title) WHERE hidden = 1;)" +
                  with_numbers(20'000) + R"(INSERT INTO songs SELECT 0, i, i % 2 FROM n;
    ANALYZE;
    UPDATE sqlite_stat1 SET stat = stat || ' sz=5' WHERE idx = 'by_created';
    CREATE INDEX by_title ON songs(title); CREATE INDEX by_v ON keyed(v))")));
  // Only recent SQLite's ANALYZE writes a row for an empty index.
  const bool has_row =
      Outsider(file).run("SELECT count(*) FROM sqlite_stat1 WHERE idx = 'nothing_yet'") == "1";
  const std::string empty_index = has_row ? ",nothing_yet 0 0" : "";
  for (int hour = 0; hour < 2; ++hour) {
    advance(1h);
    value(write(sql("")));  // queued behind the optimize
    EXPECT_EQ(ask("SELECT group_concat(idx || ' ' || stat) FROM "
                  "(SELECT * FROM sqlite_stat1 ORDER BY idx)"),
              "by_created 20000 1 sz=5,by_hidden 20000 20000,by_title 20000 10000,by_v 1 1,"
              "keyed 1 1" +
                  empty_index);
  }
  EXPECT_EQ(pool.metrics().readers.total_created, 1U) << "the second hour changed nothing";
}

TEST_F(UpkeepTest, StatisticsFromMoreRowsThanUpkeepWouldReadAreNeverReplaced) {
  open();
  value(write(sql(R"(
    CREATE INDEX by_x ON t(x); INSERT INTO t VALUES (1); ANALYZE;
    UPDATE sqlite_stat1 SET stat = '9000000 9000000'; CREATE INDEX twice ON t(x, x))")));
  advance(1h);
  value(write(sql("")));
  EXPECT_EQ(ask("SELECT stat FROM sqlite_stat1 WHERE idx = 'by_x'"), "9000000 9000000");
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
    value(write(sql(with_numbers(count) + "INSERT INTO t SELECT i FROM n")));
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
  EXPECT_EQ(counted_rows(), 20'010);
  EXPECT_EQ(log.text(), "");
}

}  // namespace
}  // namespace copool::test
