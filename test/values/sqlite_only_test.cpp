#include "values/both_test.hpp"

#include <copool/sqlite/read_cache.hpp>

namespace copool::test {
namespace {

using SqliteOnly = BothTest;

TEST_P(SqliteOnly, ATimeHasAFractionOnlyIfItNeedsOne) {
  const auto time = std::chrono::sys_days(std::chrono::year(2026) / 1 / 31) + 9h + 5min + 0ns;
  for (const auto& [fraction, text] : {std::pair(0ns, "2026-01-31 09:05:00"),
                                       {500ms, "2026-01-31 09:05:00.500"},
                                       {20us, "2026-01-31 09:05:00.000020"},
                                       {1ns, "2026-01-31 09:05:00.000000001"}}) {
    EXPECT_EQ(one<std::string>("SELECT $1", time + fraction), text);
  }
}

TEST_P(SqliteOnly, AListFitsEveryKindOfPlaceholder) {
  EXPECT_EQ(one<int>("SELECT ?2 + (5 IN (?)) + (7 IN (?1)) + ?", list({7}), 10, list({5}), 100),
            112);
  EXPECT_EQ(one<int>("SELECT (1 IN (@a)) + (2 IN ($b::c(?))) AS [?]", named("a", list({1})),
                     named("b::c(?)", list({2}))),
            2);
}

TEST_P(SqliteOnly, AListTakesTheAffinityOfTheColumn) {
  script("CREATE TABLE t(code text, n int); INSERT INTO t VALUES ('1', 2)");
  EXPECT_EQ(
      one<int>("SELECT count(*) FROM t WHERE code IN ($1) AND n IN ($2)", list({1}), list({"2"})),
      1);
}

TEST_P(SqliteOnly, WhatItCannotStoreIsRefused) {
  const std::string_view sql = "SELECT 1 IN ($1)";
  EXPECT_THAT(error_reading<int>(sql, std::vector{1}), HasSubstr("pass copool::list"));
  EXPECT_THAT(error_reading<int>(sql, list({1.0, std::nan("")})), HasSubstr("item that is NaN"));
  EXPECT_THAT(error_reading<int>(sql, list({UINT64_MAX})), HasSubstr("item that does not fit"));
  EXPECT_THAT(error_reading<std::vector<int>>("SELECT '{1}'"), HasSubstr("only PostgreSQL has"));
}

TEST_P(SqliteOnly, AReadCacheKnowsTheTablesOfAQueryWithAList) {
  script("CREATE TABLE t(id int); CREATE TABLE other(id int)");
  const ReadCache<int, int> cache(*sqlite, [](Connection& db, int id) {
    return db.query_one<int>("SELECT count(*) FROM t WHERE id IN ($1)", list({id, id + 1}));
  });
  EXPECT_EQ(value(await(cache.get(1))), 0);
  execute("INSERT INTO other VALUES (1)");
  EXPECT_EQ(value(await(cache.get(1))), 0);
  EXPECT_EQ(cache.metrics().queries, 1);
  write([](auto& db) { db.execute_many("INSERT INTO t VALUES ($1)", std::array{1, 2}); });
  EXPECT_EQ(value(await(cache.get(1))), 2);
}

TEST_P(SqliteOnly, AWriteFromAStaleSnapshotIsASerializationFailure) {
  script("CREATE TABLE t(id int)");
  const std::function<void(Connection&)> race = [](Connection& db) {
    db.execute_script("BEGIN; SELECT * FROM t");
    sqlite3* other = nullptr;
    sqlite3_open(sqlite3_db_filename(db.native_handle(), "main"), &other);
    EXPECT_EQ(sqlite3_exec(other, "INSERT INTO t VALUES (1)", nullptr, nullptr, nullptr),
              SQLITE_OK);
    sqlite3_close(other);
    db.execute("INSERT INTO t VALUES (2)");
  };
  const Result<void> result = await(sqlite->try_write(race, {.transaction = false}));
  ASSERT_TRUE(fails(result, DbError::Busy));
  EXPECT_EQ(result.error().cause(), DbError::Cause::Serialization);
}

RUN_ON(SqliteOnly, "Sqlite");

}  // namespace
}  // namespace copool::test
