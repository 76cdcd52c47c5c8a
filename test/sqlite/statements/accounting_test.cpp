// What watches or limits a pool's calls also sees those that take a shortcut.

#include "sqlite/statements/statement_test.hpp"

#include <copool/core/request_scope.hpp>
#include <copool/sqlite/read_cache.hpp>

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <fstream>

namespace copool::test {
namespace {

class StatementAccounting : public StatementTest {
 protected:
  StatementStats stats_of(const std::string& text) const {
    const std::vector<StatementStats> all = pool.statements();
    const auto found = std::ranges::find(all, text, &StatementStats::sql);
    return found != all.end() ? *found : StatementStats();
  }
};

TEST_F(StatementAccounting, MetricsStatisticsAndTheHookCountEachCallOnce) {
  std::vector<std::string> events;
  options.on_call = [&](const CallEvent& event) {
    events.push_back(fmt::format("{} {}", event.sql, event.error != nullptr));
  };
  open_with_users();
  events.clear();

  const auto ids = [](int last) {
    return query_all<int>("SELECT id FROM users WHERE id <= $1", last);
  };
  for (int run = 0; run < 5; ++run) value(fetch(ids(2)));
  value(fetch(ids(1000)));  // begins in place, and runs again on a reader
  EXPECT_EQ(in_place(), 3);

  const PoolMetrics readers = pool.metrics().readers;
  EXPECT_EQ(readers.total_checkouts, 6);
  EXPECT_EQ(readers.wait_time.count, 6);
  EXPECT_EQ(readers.hold_time.count, 6);
  EXPECT_EQ(readers.in_use, 0);
  const StatementStats stats = stats_of(ids(0).sql());
  EXPECT_EQ(stats.calls, 6);
  EXPECT_EQ(stats.rows, 1010);
  EXPECT_EQ(stats.errors, 0);
  EXPECT_EQ(events, std::vector(6, ids(0).sql() + " false"));

  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  EXPECT_FALSE(fetch(credit_of(0)));
  EXPECT_EQ(events.back(), credit_of(0).sql() + " true");
}

TEST_F(StatementAccounting, AnErrorInPlaceIsCountedOnce) {
  open_with_users();
  const auto echo = [](const auto& argument) { return query_one<int>("SELECT abs($1)", argument); };
  ASSERT_TRUE(comes_to_run_in_place(echo(1)));
  EXPECT_FALSE(fetch(echo(nullptr)));
  EXPECT_FALSE(fetch(echo(INT64_MIN)));
  EXPECT_EQ(stats_of(echo(1).sql()).calls, many_runs + 2);
  EXPECT_EQ(stats_of(echo(1).sql()).errors, 2);
}

TEST_F(StatementAccounting, TheScanLimitHoldsInPlace) {
  options.full_scan_limit = 10;
  open_with_users();
  const auto find = [](int credit) {
    return query_one<int>("SELECT id FROM users WHERE credit = $1", credit);
  };
  ASSERT_TRUE(comes_to_run_in_place(find(20)));
  EXPECT_TRUE(fails(fetch(find(200)), DbError::Sql, "SCAN users"));
  EXPECT_EQ(value(fetch(find(200), {.allow_full_scan = true})), 20);
}

TEST_F(StatementAccounting, AScopeSeesAReadInPlace) {
  options.readers = 1;
  open_with_users();
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  RequestScope scope("GET /credit");
  const std::uint64_t before = in_place();
  for (int run = 0; run < 2; ++run) value(fetch(credit_of(1), {.scope = &scope}));
  EXPECT_EQ(in_place(), before + 2);
  EXPECT_EQ(scope.peak_connections(), 1);
  EXPECT_EQ(logged("double checkout"), 0);
}

TEST_F(StatementAccounting, ATimeoutStopsAReadThatBeganInPlace) {
  open_with_users();
  ASSERT_TRUE(comes_to_run_in_place(count_to(2)));
  EXPECT_TRUE(fails(fetch(count_to(2), {.timeout = 0s}), DbError::Timeout));

  auto running = start_later(count_to(INT64_MAX), {.timeout = 1s});
  run_until([&] { return pool.metrics().readers.in_use == 1; });
  advance(1s);
  EXPECT_TRUE(fails(running.get(), DbError::Timeout, "run timeout"));
  EXPECT_EQ(pool.metrics().readers.total_timeouts, 2);
  EXPECT_TRUE(comes_to_run_in_place(count_to(2)));
}

TEST_F(StatementAccounting, ACancelledCoroutineStopsReadingInPlace) {
  open_with_users();
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  asio::cancellation_signal signal;
  int reads = 0;
  bool ended = false;
  const auto read_on = [&]() -> asio::awaitable<void> {
    // Boost 1.81 cannot end a coroutine that is cancelled before its first suspension.
    co_await asio::post(io, asio::use_awaitable);
    while (reads < 1000) {
      value(co_await pool.try_read(credit_of(1)));
      if (++reads == 3) signal.emit(asio::cancellation_type::terminal);
    }
  };
  asio::co_spawn(io, read_on(),
                 asio::bind_cancellation_slot(signal.slot(), [&](const std::exception_ptr& thrown) {
                   EXPECT_TRUE(thrown);
                   ended = true;
                 }));
  run_until([&] { return ended; });
  EXPECT_EQ(reads, 3);
}

TEST_F(StatementAccounting, DamageThatAReadMeetsInPlaceMarksThePoolAsCorrupt) {
  open_with_users();
  ASSERT_EQ(Outsider(file).run("PRAGMA wal_checkpoint(TRUNCATE)"), "0,0,0");
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  const std::uint64_t before = in_place();
  // The last page has the last users, and is not in the reader's cache.
  std::fstream(file).seekp(-4096, std::ios::end) << std::string(4096, 'x');

  EXPECT_TRUE(fails(fetch(credit_of(1000)), DbError::Corrupt, "app.db"));
  EXPECT_TRUE(pool.is_corrupt());
  EXPECT_TRUE(fails(fetch(credit_of(1)), DbError::Corrupt));
  EXPECT_EQ(in_place(), before);
}

TEST_F(StatementAccounting, ACacheAndASubscriptionSeeSharedWrites) {
  open_with_users();
  const ReadCache<int, int> cache(pool, [](Connection& db, int id) { return credit_of(id)(db); });
  const Subscription changes = pool.subscribe({"users"});
  for (int credit = 1; credit <= many_runs; ++credit) {
    value(await(pool.try_write(execute("UPDATE users SET credit = $1 WHERE id = 1", credit))));
    EXPECT_EQ(value(await(cache.get(1))), credit);
    EXPECT_TRUE(value(await(changes.next())).contains("users"));

    value(await(pool.try_write(execute("INSERT INTO t VALUES ($1)", credit))));
    EXPECT_EQ(value(await(cache.get(1))), credit);
  }
  EXPECT_EQ(cache.metrics().hits, many_runs);
}

}  // namespace
}  // namespace copool::test
