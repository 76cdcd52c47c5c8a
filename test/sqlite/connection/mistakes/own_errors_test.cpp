#include "sqlite/connection/mistakes/mistake_test.hpp"

#include <copool/pool/pool.hpp>
#include <copool/snapshot/snapshot_store.hpp>
#include <copool/sqlite/read_cache.hpp>

namespace copool::test {
namespace {

enum class Refusal : std::uint8_t { NoFunds };
using Debited = std::expected<void, Refusal>;

constexpr std::string_view own_error_warning = "not a DbError";

Debited debit(Connection& db) {
  db.execute("INSERT INTO t VALUES (1)");
  return std::unexpected(Refusal::NoFunds);
}

class OwnErrors : public MistakeTest {
 protected:
  void expect_one_warning_unless_strict() { EXPECT_EQ(logged(own_error_warning), strict ? 0 : 1); }
};
WITH_AND_WITHOUT_STRICT(OwnErrors);

TEST_P(OwnErrors, AWriteCommitsAndWarnsOnceOrRollsBackAndTheCallerGetsTheError) {
  open();
  const auto where = std::source_location::current();
  for (int i = 0; i < 2; ++i) {
    const Result<Debited> result = await(pool.try_write(debit, {}, where));
    EXPECT_EQ(value(result), std::unexpected(Refusal::NoFunds));
  }
  EXPECT_EQ(rows(), strict ? "" : "1,1");
  expect_one_warning_unless_strict();
  EXPECT_EQ(logged(fmt::format("own_errors_test.cpp:{}", where.line())), strict ? 0 : 1);
}

TEST_P(OwnErrors, AValueCommitsAndAReadSaysNothing) {
  open();
  const auto add = [](Connection& db) -> std::expected<int, Refusal> {
    insert(1)(db);
    return 7;
  };
  EXPECT_EQ(value(await(pool.try_write(add))), 7);
  const auto look = [](Connection&) -> Debited { return std::unexpected(Refusal::NoFunds); };
  EXPECT_FALSE(value(await(pool.try_read(look))));
  EXPECT_FALSE(await(pool.read(look)).value());
  EXPECT_EQ(rows(), "1");
  EXPECT_EQ(log.text(), "");
}

TEST_P(OwnErrors, AnErrorCountsHoweverItIsWrapped) {
  open();
  struct Derived : Debited {};
  const auto nested = [](Connection& db) -> Result<Debited> { return debit(db); };
  const auto derived = [](Connection& db) { return Derived{debit(db)}; };
  const auto bare = [](Connection& db) {
    std::ignore = db.savepoint([&] { return std::unexpected(debit(db).error()); });
  };
  EXPECT_FALSE(value(await(pool.try_write(nested))));
  EXPECT_FALSE(value(await(pool.try_write(derived))));
  value(await(pool.try_write(bare)));
  EXPECT_EQ(rows(), strict ? "" : "1,1,1");
  EXPECT_EQ(logged(own_error_warning), strict ? 0 : 3);
}

TEST_P(OwnErrors, ABatchedWriteIsRolledBackAlone) {
  open();
  Hold hold;
  auto blocker = hold_writer(hold);
  auto before = start_batched(insert(5));
  auto refused = start(pool.try_write_batched(debit));
  auto after = start_batched(insert(6));
  hold.release.open();
  EXPECT_FALSE(value(refused.get()));
  value(before.get());
  value(after.get());
  EXPECT_EQ(rows(), strict ? "5,6" : "5,1,6");
  expect_one_warning_unless_strict();
}

TEST_P(OwnErrors, AFailureOfTheTransactionWinsOverTheClosuresError) {
  open();
  const auto full = [](Connection& db) {
    db.execute("PRAGMA max_page_count = 3");
    EXPECT_THROW(db.execute("INSERT INTO t VALUES (zeroblob(100000))"), SqlError);
    return Debited(std::unexpect, Refusal::NoFunds);
  };
  EXPECT_TRUE(fails(await(pool.try_write(full)), DbError::Sql, "full"));
}

TEST_P(OwnErrors, ASavepointFollowsTheSameRule) {
  open();
  value(write([](Connection& db) {
    EXPECT_EQ(db.savepoint(debit), std::unexpected(Refusal::NoFunds));
    insert(2)(db);
  }));
  EXPECT_EQ(rows(), strict ? "2" : "1,2");
  expect_one_warning_unless_strict();
}

TEST_P(OwnErrors, RestoreWithFollowsTheSameRule) {
  open();
  const SnapshotStore store(pool, dir / "snapshots");
  value(await(store.open()));
  const std::string id = value(await(store.create(""))).id;
  const auto bring_back = [](Connection&, Connection& live) { return debit(live); };
  EXPECT_FALSE(value(await(store.restore_with(id, bring_back))));
  EXPECT_EQ(rows(), strict ? "" : "1");
  expect_one_warning_unless_strict();
}

TEST_P(OwnErrors, AMigrationFailsUnderStrict) {
  options.migrations = {{1, "table", "CREATE TABLE t(x)"}, {2, "debit", debit}};
  EXPECT_TRUE(reported(try_open(file), "migration 2 (\"debit\")"));
  EXPECT_EQ(
      Outsider(file).run("SELECT count(*) FROM t; SELECT max(version) FROM _copool_migrations"),
      strict ? "0,1" : "1,2");
}

TEST_P(OwnErrors, ACacheDoesNotKeepOneUnderStrict) {
  open();
  const auto load = [](Connection&, int) -> Debited { return std::unexpected(Refusal::NoFunds); };
  const ReadCache<int, Debited> cache(pool, load);
  for (int i = 0; i < 2; ++i) EXPECT_FALSE(value(await(cache.get(1))));
  EXPECT_EQ(cache.metrics().queries, strict ? 2 : 1);
  expect_one_warning_unless_strict();
}

TEST_P(OwnErrors, WhatOnConnectReturnsIsNotLost) {
  options.on_connect = [](Connection&, Role) { return Debited(std::unexpect, Refusal::NoFunds); };
  EXPECT_TRUE(reported(try_open(file), "an error of its own type"));
  options.on_connect = [](Connection&, Role) -> Result<int> {
    return std::unexpected(DbError(DbError::Other, "no key"));
  };
  EXPECT_TRUE(reported(try_open(file), "no key"));
  options.on_connect = [](Connection& db, Role) { return db.execute("PRAGMA temp_store = 2"); };
  EXPECT_TRUE(ok(try_open(file)));
}

TEST_P(OwnErrors, WhatTheOtherCallbacksReturnIsNotLost) {
  open();
  const auto refuse = [](auto) { return Debited(std::unexpect, Refusal::NoFunds); };
  EXPECT_TRUE(reported(await(pool.backup_to(dir / "copy", {.progress = refuse})), "its own type"));
  EXPECT_EQ(std::filesystem::exists(dir / "copy"), !strict);

  pool.set_corruption_callback(refuse);
  pool.mark_corrupt();
  poll();
  EXPECT_EQ(logged("in the corruption callback, it returned an error"), 1);
}

struct Client {
  bool has_pending_data() const { return false; }
};

TEST_P(OwnErrors, AHookThatReturnsOneIsLogged) {
  Hooks<Client> hooks;
  hooks.on_create = [](Client&) { return Debited(std::unexpect, Refusal::NoFunds); };
  const auto connect = []() -> asio::awaitable<Result<Client>> { co_return Client(); };
  const Pool<Client> clients(io.get_executor(), connect, {.logger = log.logger()}, hooks);
  EXPECT_TRUE(ok(await(clients.get())));
  EXPECT_EQ(logged("the on_create hook failed: it returned an error"), 1);
}

TEST_P(OwnErrors, ABreakerCountsOneAsAFailureUnderStrict) {
  const CircuitBreaker breaker(io.get_executor(),
                               {.failure_threshold = 2, .logger = log.logger(), .strict = strict});
  const auto ask = []() -> asio::awaitable<Debited> {
    co_return std::unexpected(Refusal::NoFunds);
  };
  for (int i = 0; i < 2; ++i) EXPECT_FALSE(value(await(breaker.call(ask()))));
  EXPECT_EQ(breaker.state(), strict ? CircuitBreaker::State::Open : CircuitBreaker::State::Closed);
  expect_one_warning_unless_strict();
}

TEST(OnConnect, IsStillUsableAsAStdFunction) {
  using Function = std::function<void(Connection&, Role)>;
  DbPoolOptions options;
  EXPECT_TRUE(options.on_connect == nullptr);
  options.on_connect = Function();
  EXPECT_FALSE(options.on_connect);
  options.on_connect = std::function<int(Connection&, Role)>();
  EXPECT_FALSE(options.on_connect);

  Function& reference = options.on_connect;
  reference = [](Connection&, Role) {};
  const Function copy = options.on_connect;
  EXPECT_TRUE(options.on_connect && copy);
  options.on_connect = {};
  EXPECT_FALSE(reference);
}

}  // namespace
}  // namespace copool::test
