#include "sqlite/db_test.hpp"

#include <copool/sqlite/read_cache.hpp>

namespace copool::test {
namespace {

using ::testing::ElementsAre;

class SubscriptionTest : public DbTest {
 protected:
  SubscriptionTest() {
    open();
    value(write(sql(R"(
      CREATE TABLE Parent(id INTEGER PRIMARY KEY);
      CREATE TABLE child(parent REFERENCES parent ON DELETE CASCADE);
      CREATE TABLE keyed(k PRIMARY KEY) WITHOUT ROWID)")));
  }

  Changes after(const Closure& closure, CallOptions call = {}) {
    const Subscription all = pool.subscribe();
    std::ignore = write(closure, call);
    auto next = start(all.next());
    return next.done() ? value(next.get()) : Changes();
  }
  static Closure cached(const char* statement) {
    return [statement](Connection& db) { db.execute(statement); };
  }
};

TEST_F(SubscriptionTest, CachedStatementsCascadesAndLaterTriggersAreAllSeen) {
  for (int run = 0; run < 2; ++run) {
    EXPECT_THAT(after(cached("DELETE FROM PARENT")).tables, ElementsAre("child", "Parent"));
    EXPECT_THAT(after(cached("REPLACE INTO keyed VALUES (1)")).tables, ElementsAre("keyed"));
  }
  Outsider(file).run(
      "CREATE TRIGGER audit AFTER INSERT ON keyed BEGIN INSERT INTO t VALUES (1); END");
  for (int run = 0; run < 2; ++run) {
    EXPECT_THAT(after(cached("REPLACE INTO keyed VALUES (1)")).tables, ElementsAre("keyed", "t"));
  }
}

TEST_F(SubscriptionTest, ACacheIsUpToDateWhenASubscriberResumes) {
  value(write(insert(0)));
  const Subscription subscription = pool.subscribe();
  // Each listener between the two gives the subscriber more time to overtake the cache.
  std::vector<Subscription> others;
  others.reserve(500);
  for (int i = 0; i < 500; ++i) others.push_back(pool.subscribe());
  const ReadCache<int, int> cache(
      pool, [](Connection& db, int) { return db.query_one<int>("SELECT x FROM t"); });
  for (int round = 1; round <= 100; ++round) {
    auto next = start(subscription.next());
    auto writing = start_write(sql("UPDATE t SET x = x + 1"));
    value(next.get());
    ASSERT_EQ(value(await(cache.get(0))), round);
    value(writing.get());
  }
}

TEST_F(SubscriptionTest, VacuumAndAnalyzeInvalidateWhatTheyChange) {
  value(write(sql("INSERT INTO t VALUES (1), (2); DELETE FROM t WHERE x = 1; ANALYZE")));
  const ReadCache<std::string, int> cache(
      pool, [](Connection& db, const std::string& query) { return db.query_one<int>(query); });
  const auto expect_change = [&](const std::string& query, std::string_view script) {
    const int before = value(await(cache.get(query)));
    value(write(sql(script), {.transaction = false}));
    EXPECT_NE(value(await(cache.get(query))), before) << script;
  };
  expect_change("SELECT rowid FROM t", "VACUUM");
  expect_change("PRAGMA page_count", "INSERT INTO t VALUES (zeroblob(50000))");
  expect_change("SELECT CAST(stat AS INTEGER) FROM sqlite_stat1", "ANALYZE");
  EXPECT_TRUE(after(cached("VACUUM"), {.transaction = false}).all);
}

TEST_F(SubscriptionTest, ARollbackIsNeverTold) {
  for (const bool transaction : {true, false}) {
    const Changes changes = after(sql(transaction ? "INSERT INTO t VALUES (1); SELEC"
                                                  : "BEGIN; INSERT INTO t VALUES (1); ROLLBACK"),
                                  {.transaction = transaction});
    EXPECT_FALSE(changes.contains("t"));
  }
  EXPECT_TRUE(after(sql("INSERT INTO t VALUES (1); SELEC"), {.transaction = false}).contains("T"));

  const Subscription all = pool.subscribe();
  Hold hold;
  auto blocker = hold_writer(hold);
  auto failing = start_batched(sql("INSERT INTO keyed VALUES (1); SELEC"));
  auto passing = start_batched(insert(1));
  hold.release.open();
  value(passing.get());
  EXPECT_THAT(value(await(all.next())).tables, ElementsAre("t"));
}

TEST_F(SubscriptionTest, WhatCannotBeKnownCountsAsEverything) {
  EXPECT_TRUE(after([](Connection& db) {
                sqlite3_exec(db.native_handle(), "INSERT INTO t VALUES (1)", nullptr, nullptr,
                             nullptr);
              }).all);
  EXPECT_TRUE(after(sql("ALTER TABLE t ADD y")).all);

  Hold hold;
  auto unwatched = start_write([&](Connection& db) {
    insert(1)(db);
    hold.here();
  });
  hold.reached.wait();
  const Subscription late = pool.subscribe({"t"});
  hold.release.open();
  EXPECT_TRUE(value(await(late.next())).contains("t"));

  value(await(pool.reset_to_empty()));
  const Changes swapped = value(await(late.next()));
  EXPECT_TRUE(swapped.all);
  EXPECT_THAT(swapped.tables, ElementsAre("t"));
}

TEST_F(SubscriptionTest, SqlitesOwnTablesCount) {
  value(write(sql("CREATE TABLE counted(id INTEGER PRIMARY KEY AUTOINCREMENT)")));
  EXPECT_THAT(after(sql("DELETE FROM sqlite_sequence")).tables, ElementsAre("sqlite_sequence"));
}

TEST_F(SubscriptionTest, AListenerIsLetGoWithTheLastHandleOfADamagedPool) {
  write_file(dir / "junk", std::string(4096, 'x'));
  EXPECT_TRUE(fails(try_open(dir / "junk"), DbError::Corrupt));
  auto next = start(pool.subscribe().next());
  pool = DbPool(io.get_executor());
  EXPECT_TRUE(fails(next.get(), DbError::Closed));
}

TEST_F(SubscriptionTest, ASlowListenerGetsItsOwnTablesMergedAndThenClosed) {
  const Subscription some = pool.subscribe({"T", "keyed"});
  auto cancelled = start(some.next());
  value(write(sql("INSERT INTO parent VALUES (1)")));
  cancelled.cancel();
  EXPECT_TRUE(fails(cancelled.get(), DbError::Cancelled));

  for (int i = 0; i < 50; ++i) value(write(insert(i)));
  value(write(sql("INSERT INTO keyed VALUES (1); DELETE FROM parent")));
  value(await(pool.close()));
  EXPECT_THAT(value(await(some.next())).tables, ElementsAre("keyed", "t"));
  EXPECT_TRUE(fails(await(some.next()), DbError::Closed));
}

/// The key is a query, and the value its answer.
class ReadCacheTest : public DbTest {
 protected:
  using Cache = ReadCache<std::string, int>;
  static constexpr const char* count = "SELECT count(*) FROM t";

  ReadCacheTest() { open(); }

  Cache make(ReadCacheOptions settings = {}) {
    return {pool,
            [this](Connection& db, const std::string& query) {
              const int answer = db.query_one<int>(query);
              if (Hold* const hold = next_hold.exchange(nullptr)) hold->here();
              return answer;
            },
            settings};
  }
  int get(const Cache& cache, const std::string& query = count) {
    return value(await(cache.get(query)));
  }

  /// The next query stops here, after it has read.
  std::atomic<Hold*> next_hold = nullptr;
};

TEST_F(ReadCacheTest, AnEntryLastsUntilATableThatItReadIsWritten) {
  value(write(sql("CREATE TABLE other(x)")));
  const Cache cache = make();
  EXPECT_EQ(get(cache), 0);
  value(write(sql("INSERT INTO other VALUES (1)")));
  EXPECT_FALSE(write(sql("INSERT INTO t VALUES (1); SELEC")));
  EXPECT_EQ(get(cache), 0);
  EXPECT_EQ(cache.metrics().queries, 1U);

  value(write(insert(1)));
  EXPECT_EQ(cache.metrics().size, 0U);
  EXPECT_EQ(get(cache), 1);
}

TEST_F(ReadCacheTest, TablesBehindViewsJoinsIndexesAndVirtualTablesCount) {
  value(
      write(sql("CREATE TABLE a(x); INSERT INTO a VALUES (1); CREATE INDEX by_x ON t(x);"
                "CREATE VIEW v AS SELECT a.x FROM a JOIN t USING (x)")));
  const Cache cache = make();
  int expected = 0;
  for (const char* query :
       {"SELECT count(*) FROM v", "SELECT count(*) FROM t INDEXED BY by_x WHERE x = 1",
        "SELECT count(*) FROM json_each('[1]'), t"}) {
    EXPECT_EQ(get(cache, query), expected);
    value(write(insert(1)));
    EXPECT_EQ(get(cache, query), ++expected) << query;
  }
}

TEST_F(ReadCacheTest, ConcurrentMissesShareOneQueryEvenIfTheFirstCallerCancels) {
  const Cache cache = make();
  Hold hold;
  next_hold = &hold;
  auto first = start(cache.get(count));
  auto second = start(cache.get(count));
  hold.reached.wait();
  first.cancel();
  EXPECT_TRUE(fails(first.get(), DbError::Cancelled));
  auto third = start(cache.get(count));
  hold.release.open();
  EXPECT_EQ(value(second.get()) + value(third.get()), 0);
  EXPECT_EQ(cache.metrics().queries, 1U);
}

TEST_F(ReadCacheTest, AWriteThatRacesAMissIsSeenByEveryoneWhoComesAfterIt) {
  const Cache cache = make();
  for (const bool joined : {true, false}) {
    Hold hold;
    next_hold = &hold;
    cache.clear();
    auto early = start(cache.get(count));
    hold.reached.wait();
    value(write(insert(1)));
    auto late = joined ? std::optional(start(cache.get(count))) : std::nullopt;
    hold.release.open();
    const int old = value(early.get());
    EXPECT_EQ(late ? value(late->get()) : get(cache), old + 1);
  }
}

TEST_F(ReadCacheTest, AnOutsideWriteShowsAfterTheTtlOrAnErase) {
  const Cache cache = make({.ttl = 10s});
  get(cache);
  Outsider(file).run("INSERT INTO t VALUES (1)");
  advance(10s - 1ns);
  EXPECT_EQ(get(cache), 0);
  advance(1ns);
  EXPECT_EQ(get(cache), 1);
  Outsider(file).run("INSERT INTO t VALUES (1)");
  cache.erase(count);
  EXPECT_EQ(get(cache), 2);
}

TEST_F(ReadCacheTest, TheLeastRecentlyUsedMakesWay) {
  const Cache cache = make({.capacity = 2});
  for (const char* query : {"SELECT 1", "SELECT 2", "SELECT 1", "SELECT 3", "SELECT 1"}) {
    get(cache, query);
  }
  EXPECT_EQ(cache.metrics().queries, 3U);
  EXPECT_EQ(cache.metrics().size, 2U);
  get(cache, "SELECT 2");
  EXPECT_EQ(cache.metrics().queries, 4U);
}

TEST_F(ReadCacheTest, ErrorsAreNotKeptAndThePoolsStateShowsThrough) {
  const Cache cache = make();
  EXPECT_TRUE(fails(await(cache.get("SELECT x FROM t")), DbError::Sql, "no row"));
  Outsider(file).run("INSERT INTO t VALUES (5)");
  EXPECT_EQ(get(cache, "SELECT x FROM t"), 5);

  get(cache);
  pool.mark_corrupt();
  EXPECT_TRUE(fails(await(cache.get(count)), DbError::Corrupt));
  value(await(pool.reopen(file)));
  EXPECT_EQ(get(cache), 1);
  value(await(pool.close()));
  EXPECT_TRUE(fails(await(cache.get(count)), DbError::Closed));
}

}  // namespace
}  // namespace copool::test
