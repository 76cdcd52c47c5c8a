// Streams and BlockingDb, where SQLite has rules of its own.

#include "support/heap.hpp"
#include "values/stream_test.hpp"

#include <copool/sqlite/blocking_db.hpp>

#include <thread>

namespace copool::test {
namespace {

class SqliteStreams : public StreamTest {
 protected:
  void reopen(DbPoolOptions options, const std::filesystem::path& path) {
    options.logger = log.logger();
    sqlite.emplace(io.get_executor(), std::move(options));
    value(await(sqlite->open(path)));
  }
};

TEST_P(SqliteStreams, AreSpooledWhereAnOpenReadWouldBlockTheWriter) {
  const auto attach = [&](Connection& db, Role) {
    db.execute("ATTACH ? AS other", (dir / "other.db").string());
  };
  const std::array<std::pair<DbPoolOptions, std::filesystem::path>, 3> setups{
      {{{.journal = JournalMode::Delete, .on_connect = attach}, dir / "delete.db"},
       {{.on_connect = attach}, dir / "wal.db"},
       {{}, ":memory:"}}};
  for (const auto& [options, path] : setups) {
    SCOPED_TRACE(path);
    reopen(options, path);
    const std::string table = path == ":memory:" ? "t" : "other.t";
    script(fmt::format("DROP TABLE IF EXISTS {0}; CREATE TABLE {0}(i, v); INSERT INTO {0} {1}",
                       table, numbers(2500, ", iif(i = 2400, x'00', '007')")));
    const auto rows = stream<std::tuple<int, std::string>>(
        "SELECT i AS rowid, v FROM t ORDER BY -i + 2501 * (i > 2000)");
    EXPECT_EQ(value(next(rows)).at(0), std::tuple(2000, "007"));
    script("DELETE FROM t");
    EXPECT_EQ(value(next(rows)).at(999), std::tuple(1, "007"));
    EXPECT_TRUE(fails(next(rows), DbError::Sql, "(\"v\") holds a blob"));
    EXPECT_TRUE(fails(next(rows), DbError::Sql, "SELECT i AS rowid, v FROM t"));
  }
}

TEST_P(SqliteStreams, SpoolToAFileAndNotToMemory) {
  reopen({.journal = JournalMode::Delete}, dir / "delete.db");
  const double before = heap_megabytes();
  const auto rows = stream<std::tuple<int, Blob>>(numbers(4000, ", zeroblob(10000)"));
  EXPECT_TRUE(ok(next(rows)));
  EXPECT_LT(heap_megabytes() - before, 8) << "the rows are 40 MB";
}

TEST_P(SqliteStreams, EndAtAResetWhichTheyDoNotBlock) {
  script("CREATE TABLE t(i); INSERT INTO t " + numbers(3000));
  const RowStream<int> rows = stream("SELECT i FROM t");
  const RowStream<int> later = stream("SELECT count(*) FROM sqlite_schema");
  ASSERT_TRUE(ok(next(rows)));
  EXPECT_TRUE(ok(await(sqlite->reset_to_empty())));
  EXPECT_TRUE(fails(next(rows), DbError::Closed, "reset or restored"));
  EXPECT_THAT(rest_of(later), ElementsAre(0));
}

TEST_P(SqliteStreams, EndWhenTheyHoldTheWalPastItsBound) {
  reopen({.durability = Durability::Normal}, dir / "busy.db");
  script("CREATE TABLE t(i); CREATE TABLE big(b); INSERT INTO t " + numbers(5000));
  const RowStream<int> rows = stream("SELECT i FROM t");
  ASSERT_TRUE(ok(next(rows)));
  advance(1s);
  execute("INSERT INTO big VALUES (zeroblob(40000000))");
  EXPECT_TRUE(ok(next(rows))) << "the WAL is within its bound";
  execute("INSERT INTO big VALUES (zeroblob(40000000))");
  EXPECT_TRUE(fails(next(rows), DbError::Busy, "grow past 64 MiB"));
  execute("DELETE FROM t");
  EXPECT_LT(sqlite->metrics().wal_bytes, 1'000'000);
}

TEST_P(SqliteStreams, NameAnOptionThatMakesNoSense) {
  const DbPool pool(io.get_executor(), {.max_streams = 0});
  EXPECT_TRUE(fails(await(pool.open(":memory:")), DbError::Other, "max_streams"));
}

RUN_ON(SqliteStreams, "Sqlite");

using WithoutALoop = BothTest;

TEST_P(WithoutALoop, CallsHaveThePoolsMigrationsAndRules) {
  DbPoolOptions options{.migrations = {{1, "t", "CREATE TABLE t(x UNIQUE)"}},
                        .logger = log.logger()};
  {
    const BlockingDb db(dir / "tool.db", options);
    EXPECT_EQ(db.try_write([](Connection& c) { return c.execute("INSERT INTO t VALUES (1)"); }), 1);
    const Result<void> twice = db.try_write([](Connection& c) {
      c.execute("INSERT INTO t VALUES (2)");
      c.execute("INSERT INTO t VALUES (1)");
    });
    ASSERT_TRUE(fails(twice, DbError::Sql));
    EXPECT_EQ(twice.error().cause(), DbError::Cause::Unique);
    EXPECT_TRUE(
        fails(db.try_read([](Connection& c) { c.execute("DELETE FROM t"); }), DbError::Sql));

    const auto endless = [](Connection& c) {
      c.execute("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i) FROM n");
    };
    EXPECT_TRUE(fails(db.try_read(endless, {.timeout = 1ms}), DbError::Timeout));
    const auto nested = [&](Connection&) { return db.try_write([](Connection&) {}); };
    EXPECT_TRUE(fails(db.try_write(nested), DbError::Interact, "inside a closure"));

    std::array<std::jthread, 4> threads;
    for (std::jthread& thread : threads) {
      thread = std::jthread(
          [&] { value(db.try_write([](Connection& c) { c.execute("UPDATE t SET x = x + 1"); })); });
    }
  }
  EXPECT_FALSE(std::filesystem::exists(dir / "tool.db-wal")) << "it has been closed";
  const BlockingDb again(dir / "tool.db", options);
  const auto sum = [](Connection& c) {
    return std::make_unique<int>(c.query_one<int>("SELECT sum(x) FROM t"));
  };
  EXPECT_EQ(*value(again.try_read(sum)), 5);
}

TEST_P(WithoutALoop, AFailedOpenIsLoggedAndFailsEveryCall) {
  const BlockingDb db(dir / "absent" / "tool.db", {.logger = log.logger()});
  EXPECT_TRUE(fails(db.opened(), DbError::Acquire, "folder does not exist"));
  EXPECT_TRUE(fails(db.try_read([](Connection&) {}), DbError::Acquire, "folder does not exist"));
  EXPECT_THAT(log.text(), HasSubstr("folder does not exist"));
}

RUN_ON(WithoutALoop, "Sqlite");

}  // namespace
}  // namespace copool::test
