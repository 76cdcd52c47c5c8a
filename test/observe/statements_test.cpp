#include "sqlite/db_test.hpp"

#include <copool/copool.hpp>

#include <boost/asio/use_future.hpp>
#include <thread>

namespace copool::test {
namespace {

using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::HasSubstr;
using ::testing::Not;

class Statements : public DbTest {
 protected:
  static constexpr std::string_view by_rowid = "SELECT x FROM t WHERE rowid = ?";

  void open_with_rows(int count) {
    open();
    value(write(sql(with_numbers(count) + "INSERT INTO t SELECT i FROM n")));
  }

  StatementStats stats_of(std::string_view text) const {
    for (const StatementStats& each : pool.statements()) {
      if (each.sql == text) return each;
    }
    throw std::runtime_error(fmt::format("there are no statistics for {}", text));
  }

  Result<int> read_one(std::string_view text, int argument, CallOptions call = {}) {
    return await(pool.try_read(query_one<int>(text, argument), call));
  }
  Task<Result<std::int64_t>> start_statement(std::string_view text, int argument) {
    return start(pool.try_write(execute(text, argument)));
  }

  /// Repeats a read until it has run on the caller's thread, and returns how many that took.
  std::uint64_t read_until_inline(std::string_view text, int argument) {
    const std::uint64_t before = pool.metrics().inline_reads;
    std::uint64_t reads = 0;
    for (; pool.metrics().inline_reads == before; ++reads) {
      if (reads == 100'000) throw std::runtime_error("the read never ran on the caller's thread");
      value(read_one(text, argument));
    }
    return reads;
  }

  /// Gives every connection the function `pause(ms)`.
  void add_pause_function() {
    options.on_connect = [](Connection& db, Role) {
      const auto pause = [](sqlite3_context* context, int, sqlite3_value** args) {
        std::this_thread::sleep_for(1ms * sqlite3_value_int(*args));
        sqlite3_result_int(context, 0);
      };
      sqlite3_create_function(db.native_handle(), "pause", 1, SQLITE_UTF8, nullptr, pause, nullptr,
                              nullptr);
    };
  }
};

TEST_F(Statements, CountCallsRowsAndErrorsAndNameTheFirstCaller) {
  open_with_rows(10);
  value(write(sql("CREATE UNIQUE INDEX by_x ON t(x)")));
  constexpr std::string_view select = "SELECT x FROM t WHERE x <= ?";
  constexpr std::string_view update = "UPDATE t SET x = x + ? WHERE x <= 3";
  const Closure four_rows = [&](Connection& db) { db.query_all<int>(select, 4); };
  const unsigned line = __LINE__ + 1;
  value(start_read(four_rows).get());
  value(write(four_rows));
  EXPECT_FALSE(read([&](Connection& db) { db.query_all<std::string>(select, 1); }));
  EXPECT_FALSE(start_statement(update, 5).get());
  value(start_statement(update, 100).get());
  EXPECT_FALSE(read([](Connection& db) { db.execute("SELEKT 1"); }));

  EXPECT_EQ(stats_of(select).calls, 3U);
  EXPECT_EQ(stats_of(select).errors, 1U);
  EXPECT_EQ(stats_of(select).rows, 9U);
  EXPECT_EQ(stats_of(select).first_seen_at.line(), line);
  EXPECT_STREQ(stats_of(select).first_seen_at.file_name(), __FILE__);
  EXPECT_EQ(stats_of(update).calls, 2U);
  EXPECT_EQ(stats_of(update).errors, 1U);
  EXPECT_EQ(stats_of(update).rows, 3U);
  EXPECT_EQ(stats_of("SELEKT 1").errors, 1U);
}

TEST_F(Statements, CountScansSortsAndAutomaticIndexesForEachRun) {
  open_with_rows(100);
  constexpr std::string_view sorted = "SELECT x FROM t ORDER BY x";
  constexpr std::string_view joined = "SELECT count(*) FROM t a JOIN t b ON a.x = b.x";
  for (int i = 0; i < 2; ++i) {
    value(read([&](Connection& db) {
      for (const std::string_view text : {sorted, joined}) db.execute(text);
      db.execute(by_rowid, 1);
    }));
  }
  EXPECT_EQ(stats_of(sorted).full_scan_steps, 2U * 99);
  EXPECT_EQ(stats_of(sorted).sorts, 2U);
  EXPECT_EQ(stats_of(sorted).automatic_indexes, 0U);
  EXPECT_EQ(stats_of(joined).automatic_indexes, 2U * 99);
  EXPECT_EQ(stats_of(by_rowid).full_scan_steps + stats_of(by_rowid).sorts, 0U);
}

TEST_F(Statements, ComeInOrderOfTotalTime) {
  add_pause_function();
  open();
  for (const int ms : {20, 1, 1}) value(read_one("SELECT pause(?)", ms));
  const StatementStats paused = stats_of("SELECT pause(?)");
  EXPECT_GE(paused.max_time, 20ms);
  EXPECT_GE(paused.total_time, paused.max_time + 2ms);
  EXPECT_TRUE(
      std::ranges::is_sorted(pool.statements(), std::greater(), &StatementStats::total_time));
}

TEST_F(Statements, ALoopOverRowsIsChargedOnlyWithWhatSqliteDid) {
  open_with_rows(3);
  constexpr std::string_view all = "SELECT x FROM t";
  Duration whole{};
  const Result<void> thrown = read([&](Connection& db) {
    const auto began = std::chrono::steady_clock::now();
    for (const int x : db.query<int>(all)) {
      std::this_thread::sleep_for(10ms);
      whole = std::chrono::steady_clock::now() - began;
      if (x == 2) throw std::runtime_error("the user's own");
    }
  });
  EXPECT_TRUE(fails(thrown, DbError::Interact));
  EXPECT_EQ(stats_of(all).rows, 2U);
  EXPECT_EQ(stats_of(all).errors, 0U);
  EXPECT_LE(stats_of(all).total_time, whole - 20ms);

  constexpr std::string_view overflows = "SELECT abs(-9223372036854775806 - x) FROM t";
  value(read([&](Connection& db) {
    auto found = db.query<std::int64_t>(overflows);
    EXPECT_THROW(std::ranges::for_each(found, [](std::int64_t) {}), SqlError);
  }));
  EXPECT_EQ(stats_of(overflows).errors, 1U);
}

TEST_F(Statements, AreThoseThatCallsRanAsTheyWereWritten) {
  options.migrations = {{1, "t", "CREATE TABLE t(x)"}};
  options.on_connect = [](Connection& db, Role) { db.execute("SELECT 'on_connect'"); };
  value(try_open(file));
  constexpr std::string_view add = "INSERT INTO t VALUES (?)";
  constexpr std::string_view among = "SELECT x FROM t WHERE x IN (?)";
  value(start_batched([&](Connection& db) {
          db.execute_many(add, std::vector{1, 2, 3});
          db.savepoint([&] { db.execute(among, list(std::vector{1, 3})); });
        }).get());
  value(await(pool.check_integrity()));

  const auto ran = [](std::string_view text, std::uint64_t calls, std::uint64_t rows) {
    return AllOf(Field(&StatementStats::sql, text), Field(&StatementStats::calls, calls),
                 Field(&StatementStats::rows, rows));
  };
  EXPECT_THAT(pool.statements(), ::testing::UnorderedElementsAre(ran(add, 3, 3), ran(among, 1, 2)));
}

TEST_F(Statements, AreExactWhenManyThreadsCallAndLook) {
  options.durability = Durability::Normal;
  open_with_rows(10);
  constexpr std::string_view add = "INSERT INTO t VALUES (?)";
  constexpr std::uint64_t callers = 4;
  constexpr std::uint64_t rounds = 100;
  const Closure twice = [](Connection& db) {
    for (const int id : {1, 2}) db.execute(by_rowid, id);
  };
  const auto call = [&] {
    for (std::uint64_t i = 0; i < rounds; ++i) {
      auto written = pool.async_write(execute(add, 0), asio::use_future);
      auto closure = pool.async_read(twice, asio::use_future);
      EXPECT_EQ(pool.async_read(query_one<int>(by_rowid, 3), asio::use_future).get(), 3);
      EXPECT_TRUE(ok(closure.get()));
      EXPECT_TRUE(ok(written.get()));
      EXPECT_THAT(Registry::table(), HasSubstr("STATEMENT"));
    }
  };
  std::vector<std::future<void>> threads;
  threads.reserve(callers);
  for (std::uint64_t i = 0; i < callers; ++i)
    threads.push_back(std::async(std::launch::async, call));
  for (auto& thread : threads) {
    run_until([&] { return thread.wait_for(0s) == std::future_status::ready; });
    thread.get();
  }
  EXPECT_EQ(stats_of(by_rowid).calls, 3 * callers * rounds);
  EXPECT_EQ(stats_of(by_rowid).rows, 3 * callers * rounds);
  EXPECT_EQ(stats_of(add).calls, callers * rounds);
  EXPECT_EQ(stats_of(add).rows, callers * rounds);
}

TEST_F(Statements, AReadThatIsAbandonedOnTheCallersThreadCountsOnce) {
  open_with_rows(20'000);
  constexpr std::string_view sum = "SELECT count(x) FROM t WHERE rowid <= ?";
  const std::uint64_t quick = read_until_inline(sum, 1);
  EXPECT_EQ(read_one(sum, 20'000), 20'000);
  EXPECT_EQ(stats_of(sum).calls, quick + 1);
  EXPECT_EQ(stats_of(sum).rows, quick + 1);
  EXPECT_EQ(stats_of(sum).errors, 0U);
}

TEST_F(Statements, OutlastConnectionsAndDatabases) {
  open_with_rows(1);
  const Closure replaces_the_connection = [](Connection& db) {
    db.execute(by_rowid, 1);
    db.execute("CREATE TEMP TABLE scratch(x)");
  };
  for (int i = 0; i < 3; ++i) value(write(replaces_the_connection));
  EXPECT_EQ(pool.metrics().writer.total_destroyed, 3U);
  value(await(pool.reopen(file)));
  value(read_one(by_rowid, 1));
  value(await(pool.close()));
  EXPECT_EQ(stats_of(by_rowid).calls, 4U);
  EXPECT_EQ(stats_of(by_rowid).rows, 4U);
}

TEST_F(Statements, AThousandTextsAreKeptAndTheCostlyOnesStay) {
  add_pause_function();
  open();
  value(read_one("SELECT pause(?)", 50));
  const std::string long_text = "SELECT 1 -- " + std::string(4083, 'x') + "é and more";
  std::size_t most = 0;
  value(read([&](Connection& db) {
    for (int i = 0; i < 2500; ++i) {
      db.execute(fmt::format("SELECT {}", i));
      if (i >= 995 && i < 1105) most = std::max(most, pool.statements().size());
    }
    db.execute(long_text);
  }));
  EXPECT_EQ(most, 1000U);
  EXPECT_LE(pool.statements().size(), 1000U);
  EXPECT_EQ(stats_of("SELECT pause(?)").calls, 1U);
  EXPECT_EQ(stats_of(long_text.substr(0, 4095)).calls, 1U) << "it is cut between two characters";
}

TEST_F(Statements, ADroppedTextIsCountedAgainWhenItRunsAgain) {
  options.readers = 1;
  add_pause_function();
  value(try_open(file));
  // Each of these stays prepared on the reader, while the writer fills the table.
  const auto cheap = [](int i) { return fmt::format("SELECT {}", i); };
  const Closure run_cheap = [&](Connection& db) {
    for (int i = 0; i < 100; ++i) db.execute(cheap(i));
  };
  value(read(run_cheap));
  value(write([](Connection& db) {
    for (int i = 0; i < 901; ++i)
      db.execute(with_numbers(300) + fmt::format("SELECT {} FROM n", i));
  }));
  int dropped = 0;
  const std::vector<StatementStats> kept = pool.statements();
  while (std::ranges::find(kept, cheap(dropped), &StatementStats::sql) != kept.end()) ++dropped;
  ASSERT_LT(dropped, 100);
  value(read([&](Connection& db) { db.execute(cheap(dropped)); }));
  EXPECT_EQ(stats_of(cheap(dropped)).calls, 1U);
}

TEST_F(Statements, NoReportHoldsABoundValue) {
  std::string reports;
  options.slow_call = 0s;
  options.full_scan_limit = 1;
  options.on_call = [&](const CallEvent& event) {
    reports += fmt::format("{} {}\n", event.sql, event.error ? event.error->message() : "");
  };
  open();
  const std::string secret = "hunter2";
  const std::vector secrets(3, secret);
  for (const Closure& closure : std::vector<Closure>{
           [&](Connection& db) { db.execute_many("INSERT INTO t VALUES (?)", secrets); },
           [&](Connection& db) { db.execute("SELECT 1 WHERE 'a' IN (?)", list(secrets)); },
           [&](Connection& db) { db.execute("SELECT json_extract('{}', ?)", secret); },
           [&](Connection& db) { db.execute("DELETE FROM t WHERE x LIKE ?", secret); }}) {
    std::ignore = write([&](Connection& db) {
      clock->advance(1ms);
      closure(db);
    });
  }
  for (const StatementStats& each : pool.statements()) reports += each.sql;
  reports += Registry::table() + Registry::prometheus() + log.text();
  EXPECT_EQ(logged("slow write"), 4U);
  EXPECT_THAT(reports, AllOf(HasSubstr("query plan"), Not(HasSubstr(secret))));
}

TEST_F(Statements, TheRegistryShowsTheTenCostliestEachOnOneLine) {
  add_pause_function();
  open();
  value(read([](Connection& db) {
    for (int i = 0; i < 30; ++i) db.execute(fmt::format("SELECT {}", i));
    db.execute("SELECT\n\tpause(30), '\"\\\x1b[2J\x7f'");
  }));
  EXPECT_EQ(Registry::inventory().calls.at(0).costliest.size(), 10U);
  const std::string table = Registry::table();
  const std::string listed = table.substr(table.find("TOTAL TIME"));
  EXPECT_EQ(std::ranges::count(listed.substr(0, listed.find("\n\n")), '\n'), 11) << listed;
  EXPECT_THAT(listed, HasSubstr("  SELECT pause(30), '\\\"\\\\ [2J\uFFFD'\n"));
}

TEST_F(Statements, PrometheusCountsErrorsByKindInAFixedSetOfSeries) {
  open();
  const auto series = [] { return std::ranges::count(Registry::prometheus(), '\n'); };
  const auto before = series();
  for (int i = 0; i < 20; ++i) EXPECT_FALSE(read(sql(fmt::format("SELECT * FROM missing{}", i))));
  EXPECT_FALSE(write([](Connection&) { throw std::runtime_error("thrown"); }));
  // NOLINTNEXTLINE(bugprone-invalid-enum-default-initialization): a closure can return any kind
  EXPECT_FALSE(write([](Connection&) { throw SqlError({DbError::Kind{}, "no kind at all"}); }));
  value(await(pool.close()));
  EXPECT_FALSE(read_one(by_rowid, 1));

  const std::string text = Registry::prometheus();
  for (const auto& [kind, count] :
       {std::pair{"Sql", 20}, {"Interact", 1}, {"Other", 1}, {"Closed", 1}, {"Timeout", 0}}) {
    EXPECT_THAT(text,
                HasSubstr(fmt::format("copool_errors_total{{pool=\"app.db\",error=\"{}\"}} {}\n",
                                      kind, count)));
  }
  EXPECT_EQ(series(), before);
  EXPECT_THAT(text, Not(HasSubstr("SELECT")));
}

TEST_F(Statements, TheSlowCallLogNamesTheSlowestOfThatCall) {
  add_pause_function();
  open();
  const Closure slow = [&](Connection& db) {
    for (const char* text : {"SELECT 1", "SELECT pause(100)", "SELECT 2"}) db.execute(text);
    clock->advance(501ms);
  };
  const unsigned line = __LINE__ + 1;
  value(start_write(slow).get());
  EXPECT_THAT(log.text(), AllOf(HasSubstr(fmt::format("{}:{}; its slowest", __FILE__, line)),
                                HasSubstr("(in \"SELECT pause(100)\")")));
  value(write([&](Connection&) { clock->advance(501ms); }));
  EXPECT_EQ(logged("slow write"), 2U);
  EXPECT_EQ(logged("its slowest"), 1U);
}

class FullScanLimit : public Statements {
 protected:
  static constexpr std::string_view by_x = "SELECT count(*) FROM t WHERE x = ?";

  FullScanLimit() {
    options.full_scan_limit = 50;
    open();
    value(write(sql(with_numbers(100) + "INSERT INTO t SELECT i FROM n"), exempt));
  }

  const CallOptions exempt{.allow_full_scan = true};
};

TEST_F(FullScanLimit, FailsWithTheQueryPlanUntilThereIsAnIndex) {
  const Result<int> scanned = read_one(by_x, 7);
  ASSERT_TRUE(fails(scanned, DbError::Sql, "more than 50 rows without an index"));
  EXPECT_THAT(scanned.error().message(), AllOf(HasSubstr("plan is: SCAN t"), HasSubstr(by_x)));
  EXPECT_EQ(stats_of(by_x).errors, 1U);

  EXPECT_EQ(read_one(by_x, 7, exempt), 1);
  EXPECT_TRUE(fails(read_one(by_x, 7), DbError::Sql)) << "only one call was exempt";
  value(write(sql("CREATE INDEX by_x ON t(x)")));
  EXPECT_EQ(read_one(by_x, 7), 1);
}

TEST_F(FullScanLimit, AppliesToEachRunAlone) {
  constexpr std::string_view first = "SELECT x FROM t LIMIT ?";
  EXPECT_TRUE(ok(write([&](Connection& db) {
    for (int i = 0; i < 3; ++i) db.execute(first, 50);
    db.execute_many(first, std::vector(3, 50));
  })));
  EXPECT_TRUE(fails(read([&](Connection& db) { db.execute(first, 52); }), DbError::Sql, "SCAN t"));
}

TEST_F(FullScanLimit, CatchesLoopsScriptsJoinsAndForeignKeys) {
  value(write(sql(R"(
    CREATE TABLE parent(id INTEGER PRIMARY KEY);
    CREATE TABLE child(parent REFERENCES parent);
    INSERT INTO parent VALUES (1), (2);
    INSERT INTO child SELECT 1 FROM t)"),
              exempt));
  const Closure loop = [](Connection& db) {
    std::ranges::for_each(db.query<int>("SELECT x FROM t"), [](int) {});
  };
  EXPECT_TRUE(fails(read(loop), DbError::Sql, "SCAN t"));
  EXPECT_TRUE(fails(read(sql("SELECT 1; SELECT sum(x) FROM t")), DbError::Sql, "SCAN t"));
  EXPECT_TRUE(fails(read(sql("SELECT 1 FROM t a CROSS JOIN t b ON a.x = b.x WHERE a.rowid < 90")),
                    DbError::Sql, "AUTOMATIC"));
  EXPECT_TRUE(fails(write(sql("DELETE FROM parent WHERE id = 2")), DbError::Sql, "SCAN child"));
}

TEST_F(FullScanLimit, AWriteThatFailsIsUndoneEvenIfTheClosureCatchesTheError) {
  const Closure catches = [](Connection& db) {
    EXPECT_THROW(db.execute("DELETE FROM t WHERE x = 1"), SqlError);
  };
  EXPECT_TRUE(fails(write(catches), DbError::Sql, "full_scan_limit"));
  EXPECT_TRUE(fails(start_batched(catches).get(), DbError::Sql, "full_scan_limit"));
  EXPECT_EQ(read_one(by_rowid, 1), 1);
}

TEST_F(FullScanLimit, AWriteOutsideATransactionIsStoredAndSoOnlyLogged) {
  EXPECT_TRUE(ok(write(sql("DELETE FROM t WHERE x = 1"), {.transaction = false})));
  EXPECT_EQ(logged("SCAN t"), 1U);
  EXPECT_EQ(read_one(by_x, 1, exempt), 0);
}

TEST_F(FullScanLimit, HoldsForStatementsThatHaveProvedQuick) {
  // Recent SQLite prepares a statement anew for each value of a bare `LIMIT ?`.
  constexpr std::string_view count = "SELECT count(*) FROM (SELECT x FROM t LIMIT ? + 0)";
  read_until_inline(count, 1);
  EXPECT_TRUE(fails(read_one(count, 60), DbError::Sql, "SCAN t"));

  constexpr std::string_view copy = "INSERT INTO t SELECT 0 FROM t LIMIT ? + 0";
  for (int i = 0; i < 10; ++i) value(start_statement(copy, 1).get());
  Hold hold;
  auto held = hold_writer(hold);
  std::array writes{start_statement(copy, 1), start_statement(copy, 60), start_statement(copy, 1)};
  hold.release.open();
  EXPECT_EQ(writes[0].get(), 1);
  EXPECT_TRUE(fails(writes[1].get(), DbError::Sql, "SCAN t"));
  EXPECT_EQ(writes[2].get(), 1);
  EXPECT_EQ(read_one(by_x, 0, exempt), 12);
}

TEST_F(FullScanLimit, LeavesOutMigrationsOnConnectStreamsAndMaintenance) {
  constexpr std::string_view first = "SELECT x FROM t LIMIT ?";
  options.on_connect = [&](Connection& db, Role) { db.execute(first, 100); };
  options.migrations = {{1, "double", "UPDATE t SET x = 2 * x"}};
  ASSERT_TRUE(ok(try_open(file)));
  EXPECT_EQ(read_one(first, 1), 2);
  EXPECT_EQ(stats_of(first).full_scan_steps, 0U);
  EXPECT_EQ(value(await(pool.stream<int>("SELECT x FROM t").next())).size(), 100U);
  EXPECT_TRUE(ok(await(pool.check_integrity())));
  EXPECT_TRUE(ok(await(pool.backup_to(dir / "copy.db"))));
}

class OnCall : public Statements {
 protected:
  /// A `CallEvent` with copies of what it points to.
  struct Seen {
    CallEvent event;
    std::string names;
    std::optional<DbError::Kind> error;
    std::thread::id thread = std::this_thread::get_id();
  };

  OnCall() {
    Registry::forget_routes();
    options.on_call = [this](const CallEvent& event) {
      seen.push_back({event, fmt::format("{}|{}|{}", event.pool, event.route, event.sql),
                      event.error ? std::optional(event.error->kind()) : std::nullopt});
    };
    open_with_rows(1);
    seen.clear();
  }

  std::vector<Seen> seen;
};

TEST_F(OnCall, ReceivesWhatACallDidOnTheCallersThread) {
  RequestScope scope("POST /things");
  Hold hold;
  auto held = hold_writer(hold);
  const Closure takes_a_while = [&](Connection& db) {
    insert(2)(db);
    clock->advance(7ms);
  };
  const unsigned line = __LINE__ + 1;
  auto queued = start_write(takes_a_while, {.scope = &scope});
  advance(30ms);
  hold.release.open();
  value(queued.get());

  ASSERT_EQ(seen.size(), 2U);
  EXPECT_EQ(seen[0].names, "app.db||");
  EXPECT_EQ(seen[1].names, "app.db|POST /things|INSERT INTO t(x) VALUES (?)");
  EXPECT_EQ(seen[1].event.kind, CallEvent::Kind::Write);
  EXPECT_EQ(seen[1].event.wait_time, 30ms);
  EXPECT_EQ(seen[1].event.run_time, 7ms);
  EXPECT_EQ(seen[1].event.where.line(), line);
  EXPECT_EQ(seen[1].event.scope, &scope);
  EXPECT_EQ(seen[1].error, std::nullopt);
  EXPECT_EQ(seen[1].thread, std::this_thread::get_id());
}

TEST_F(OnCall, ReceivesCallsThatFailedOrNeverRan) {
  Hold hold;
  auto held = hold_writer(hold);
  auto cancelled = start_write(insert(2));
  auto late = start_write(insert(3), {.checkout_timeout = 1s});
  cancelled.cancel();
  advance(1s);
  EXPECT_FALSE(late.get());
  EXPECT_FALSE(read(sql("SELECT * FROM missing")));
  hold.release.open();
  value(held.get());
  value(await(pool.close()));
  EXPECT_FALSE(read_one(by_rowid, 1));

  const auto ended = [](std::optional<DbError::Kind> how) { return Field(&Seen::error, how); };
  ASSERT_THAT(seen, ElementsAre(ended(DbError::Cancelled), ended(DbError::Timeout),
                                ended(DbError::Sql), ended(std::nullopt), ended(DbError::Closed)));
  EXPECT_EQ(seen[1].event.wait_time, 1s);
  EXPECT_EQ(seen[1].event.run_time, 0s);
  EXPECT_EQ(seen[4].event.wait_time, 0s);
}

TEST_F(OnCall, ARollbackForTheClosuresOwnErrorIsNoFailure) {
  value(await(pool.close()));
  options.strict = true;
  open();
  seen.clear();
  const auto refuse = [](Connection& db) -> std::expected<void, std::errc> {
    insert(2)(db);
    return std::unexpected(std::errc::permission_denied);
  };
  EXPECT_FALSE(value(await(pool.try_write(refuse))));
  ASSERT_EQ(seen.size(), 1U);
  EXPECT_EQ(seen[0].error, std::nullopt);
  EXPECT_THAT(Registry::prometheus(), HasSubstr(R"(error="Other"} 0)"));
}

TEST_F(OnCall, ReceivesEachReadOnceAndNothingOfThePoolsOwn) {
  const std::uint64_t reads = read_until_inline(by_rowid, 1);
  advance(1h);  // the planner's statistics are refreshed
  value(await(pool.backup_to(dir / "copy.db")));
  value(await(pool.reopen(file)));
  ASSERT_EQ(seen.size(), reads);
  EXPECT_EQ(seen.back().names, fmt::format("app.db||{}", by_rowid));
  EXPECT_EQ(seen.back().event.kind, CallEvent::Kind::Read);
}

TEST_F(OnCall, AScopeThatHasEndedIsNotPassedOn) {
  Hold hold;
  auto scope = std::make_unique<RequestScope>("GET /gone");
  auto held = hold_reader(hold, {.scope = scope.get()});
  scope.reset();
  hold.release.open();
  value(held.get());
  EXPECT_EQ(seen.at(0).event.scope, nullptr);
}

TEST_F(OnCall, AHookThatThrowsIsLoggedAndHarmsNoCall) {
  options.on_call = [](const CallEvent& event) {
    if (event.kind == CallEvent::Kind::Write) throw std::runtime_error("the exporter is down");
    throw 42;
  };
  value(try_open(file));
  EXPECT_TRUE(ok(write(insert(2))));
  EXPECT_EQ(rows(), "1,2");
  EXPECT_TRUE(fails(read(sql("SELECT * FROM missing")), DbError::Sql, "no such table"));
  const std::uint64_t reads = read_until_inline(by_rowid, 1);
  EXPECT_EQ(logged("the exporter is down"), 1U);
  EXPECT_EQ(logged("in on_call"), 3 + reads);
}

}  // namespace
}  // namespace copool::test
