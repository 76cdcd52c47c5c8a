#include "postgres/pg_fixture.hpp"

#include <copool/observe/registry.hpp>

namespace copool::test {
namespace {

class PgStatistics : public PgTest {
 protected:
  /// "calls errors rows", or "none".
  std::string counts_of(std::string_view sql) const {
    for (const StatementStats& one : pool.statements()) {
      if (one.sql == sql) return fmt::format("{} {} {}", one.calls, one.errors, one.rows);
    }
    return "none";
  }

  static constexpr std::string_view insert = "INSERT INTO t VALUES ($1)";
};

TEST_F(PgStatistics, EveryWayToRunAStatementIsCountedAndNothingOfThePoolsOwn) {
  pool = open({.settings = {{"work_mem", "9MB"}},
               .on_connect = [](PgConnection& db) { db.execute("SELECT 'on_connect'"); },
               .migrations = {{1, "first", "SELECT 'migration'"}}});
  const auto line = std::source_location::current().line() + 1;
  value(await(pool.try_write(execute(insert, 1))));
  EXPECT_FALSE(await(pool.try_write(execute(insert, 1))));
  value(write([](PgConnection& db) {
    db.execute_many(insert, std::vector{2, 3, 4});
    db.copy_in("t", {"id"}, std::vector{5, 6});
    db.savepoint([&] { db.execute_script("UPDATE t SET id = id"); });
    for (const int id : db.query<int>("SELECT id FROM t")) EXPECT_GT(id, 0);
  }));
  auto rows = pool.stream<int>("TABLE t");
  while (!value(await(rows.next())).empty()) {
  }

  EXPECT_EQ(counts_of(insert), "5 1 4");
  EXPECT_EQ(counts_of("UPDATE t SET id = id"), "1 0 6");
  EXPECT_EQ(counts_of("SELECT id FROM t"), "1 0 6");
  EXPECT_EQ(counts_of("TABLE t"), "1 0 6");
  const std::vector<StatementStats> all = pool.statements();
  ASSERT_EQ(all.size(), 5U);
  for (const StatementStats& one : all) {
    EXPECT_GT(one.max_time, 0s) << one.sql;
    EXPECT_GE(one.total_time, one.max_time) << one.sql;
    EXPECT_TRUE(!one.sql.starts_with("COPY") || one.rows == 2);
    EXPECT_TRUE(one.sql != insert || one.first_seen_at.line() == line);
  }
}

TEST_F(PgStatistics, TheyAreRightUnderConcurrencyAndAcrossReplacedConnections) {
  pool = open({.max_size = 4, .name = "counted"});
  const Closure select = script("SELECT generate_series(1, 3)");
  for (int round = 0; round < 2; ++round) {
    std::vector<Task<Result<void>>> closures;
    std::vector<Task<Result<std::int64_t>>> statements;
    for (int i = 0; i < 50; ++i) {
      closures.push_back(start_write(select));
      statements.push_back(start(pool.try_read(execute("SELECT generate_series(1, 3)"))));
    }
    for (auto& call : closures) value(call.get());
    for (auto& call : statements) value(call.get());
    EXPECT_FALSE(write(script("SELECT pg_terminate_backend(pg_backend_pid())")));
  }
  EXPECT_EQ(counts_of("SELECT generate_series(1, 3)"), "200 0 600");
  EXPECT_THAT(Registry::table(), ::testing::HasSubstr("SELECT generate_series(1, 3)"));
  EXPECT_THAT(Registry::prometheus(),
              ::testing::ContainsRegex("copool_errors_total.pool=\"counted\",error=\"[Ss]ql\". 2"));
}

TEST_F(PgStatistics, OnCallAndTheSlowCallLogNameTheSlowestStatement) {
  std::vector<std::string> events;
  const auto note = [&](const CallEvent& event) {
    events.push_back(fmt::format("{} {} {} {} [{}] {}", event.kind == CallEvent::Kind::Write,
                                 event.wait_time / 1s, event.run_time / 1s, event.error != nullptr,
                                 event.route, event.sql));
    throw std::runtime_error("the hook is broken");
  };
  pool = open({.max_size = 1, .on_call = note});
  RequestScope scope("GET /");
  admin("SELECT pg_advisory_lock(7)");
  const std::string waits = "SELECT pg_advisory_xact_lock(7), pg_sleep(0.05)";
  auto slow = start(pool.try_read(execute(waits), {.scope = &scope}));
  Latch reported;  // the connection is passed on before the first call is reported
  auto queued = start_write([&](PgConnection& db) {
    reported.wait();
    db.execute_script("SELECT 1 / 0");
  });
  await_sessions("advisory", 1);
  advance(2s);
  admin("SELECT pg_advisory_unlock(7)");
  EXPECT_TRUE(ok(slow.get()));
  reported.open();
  EXPECT_TRUE(fails(queued.get(), DbError::Sql, "division by zero"));

  EXPECT_THAT(events, ::testing::ElementsAre("false 0 2 false [GET /] " + waits,
                                             "true 2 0 true [] SELECT 1 / 0"));
  EXPECT_THAT(log.text(), ::testing::ContainsRegex("slow read: 2 s.*pg_advisory_xact_lock"));
  EXPECT_THAT(log.text(), ::testing::HasSubstr("the hook is broken"));
}

}  // namespace
}  // namespace copool::test
