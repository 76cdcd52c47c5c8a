#include "pool/fake_server.hpp"

#include <boost/asio/experimental/awaitable_operators.hpp>

namespace copool::test {

/// A connection to a server that allows only so many, as PostgreSQL does.
struct Rationed : Plain {
  using Plain::Plain;
};

}  // namespace copool::test

template <>
inline constexpr bool (*copool::detail::connection_limit_test<copool::test::Rationed>)(
    const DbError&) = [](const DbError& error) { return error.sqlstate() == "53300"; };

namespace copool::test {
namespace {

class ServerLimit : public PoolTest {
 protected:
  Pool<Rationed> make_rationed(PoolOptions options) {
    options.logger = log.logger();
    return {io.get_executor(), [this] { return connect(); }, std::move(options)};
  }

  asio::awaitable<Result<Rationed>> connect() {
    const int id = ++server.connects;
    if (server.open < allowed && --spurious_refusals < 0) co_return Rationed(server, id);
    co_return std::unexpected(DbError(DbError::Acquire, "too many").with_sqlstate("53300"));
  }

  std::vector<Task<Result<Lease<Rationed>>>> burst(const Pool<Rationed>& pool, int callers) {
    std::vector<Task<Result<Lease<Rationed>>>> tasks;
    for (; callers > 0; --callers) tasks.push_back(start(pool.get()));
    return tasks;
  }

  int allowed = 2;
  int spurious_refusals = 0;
};

TEST_F(ServerLimit, CallersWaitInOrderWithoutAConnectEach) {
  const CircuitBreaker breaker(io.get_executor(), {.failure_threshold = 1});
  const auto pool = make_rationed({.breaker = breaker});
  auto callers = burst(pool, 40);
  EXPECT_EQ(server.connects, 3);
  const auto kept = value(callers[0].get());
  for (std::size_t i = 1; i < callers.size(); ++i) {
    EXPECT_TRUE(i + 1 == callers.size() || !callers[i + 1].done());
    EXPECT_TRUE(ok(callers[i].get()));
  }
  EXPECT_EQ(server.connects, 3);
  EXPECT_EQ(breaker.state(), CircuitBreaker::State::Closed);
  EXPECT_EQ(std::ranges::count(log.text(), '\n'), 1);
}

TEST_F(ServerLimit, ThePoolGrowsAgainOnceTheServerHasRoom) {
  const auto pool = make_rationed({.max_size = 6});
  auto callers = burst(pool, 8);
  advance(1s);
  EXPECT_EQ(server.connects, 4) << "one try a second";
  allowed = 100;
  advance(1s);
  EXPECT_EQ(server.open, 6);
  EXPECT_TRUE(callers[5].done());
  EXPECT_FALSE(callers[6].done());
}

TEST_F(ServerLimit, AWaitThatTimesOutOrIsCancelledSaysSo) {
  const auto pool = make_rationed({});
  auto callers = burst(pool, 4);
  callers[2].cancel();
  EXPECT_TRUE(fails(callers[2].get(), DbError::Cancelled));
  advance(5s);
  const auto late = callers[3].get();
  ASSERT_TRUE(fails(late, DbError::Timeout, "the server allows no more: too many"));
  EXPECT_EQ(late.error().sqlstate(), "53300");
  EXPECT_EQ(pool.metrics().waiters, 0);
}

TEST_F(ServerLimit, WithNoConnectionToWaitForACallFailsAtOnce) {
  allowed = 0;
  const auto pool = make_rationed({});
  for (auto& caller : burst(pool, 3))
    EXPECT_TRUE(fails(caller.get(), DbError::Acquire, "too many"));
  allowed = 2;
  const auto first = lease(pool);
  EXPECT_TRUE(ok(await(pool.get())));
}

TEST_F(ServerLimit, ConnectsThatOnlyCrowdedEachOtherOutAreTriedAgain) {
  using namespace asio::experimental::awaitable_operators;
  spurious_refusals = 2;
  const auto pool = make_rationed({});
  const auto [first, second] = await(pool.get() && pool.get());
  EXPECT_TRUE(ok(first));
  EXPECT_TRUE(ok(second));
}

}  // namespace
}  // namespace copool::test
