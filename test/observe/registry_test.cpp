#include "sqlite/db_test.hpp"

#include <copool/copool.hpp>

#include <boost/asio/experimental/awaitable_operators.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/use_future.hpp>
#include <cstdio>

namespace copool::test {
namespace {

using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using Kind = PoolInfo::Kind;

struct Link {
  bool has_pending_data() const { return false; }
};

asio::awaitable<Result<Link>> connect() { co_return Link(); }

class RegistryTest : public DbTest {
 protected:
  RegistryTest() { Registry::forget_routes(); }

  Pool<Link> links(std::size_t size, std::string name = "links") {
    return {io.get_executor(),
            connect,
            {.max_size = size, .name = std::move(name), .logger = log.logger()}};
  }

  /// Whether promtool finds nothing wrong. It prints what it does find.
  static bool passes_promtool(const std::string& text) {
    // NOLINTNEXTLINE(bugprone-command-processor): the command is fixed
    std::FILE* const tool = ::popen("promtool check metrics", "w");
    std::fwrite(text.data(), 1, text.size(), tool);
    return ::pclose(tool) == 0;
  }
};

TEST(Headroom, IsWholeRequestsLessUsers) {
  EXPECT_EQ(headroom(10, 2, 10), -5);
  EXPECT_EQ(headroom(10, 1, 10), 0);
  EXPECT_EQ(headroom(10, 3, 1), 2);
  EXPECT_EQ(headroom(10, 0, 4), 6);
}

TEST_F(RegistryTest, ListsEverythingUntilItIsDestroyed) {
  open();
  {
    const unsigned line = __LINE__ + 1;
    const Semaphore uploads(io.get_executor(), {.size = 4, .name = "uploads"});
    const CircuitBreaker breaker(io.get_executor(), {.name = "billing"});
    const Pool<Link> few = links(7);
    const auto lease = await(few.get());

    const Inventory all = Registry::inventory();
    const auto is = [](std::string name, Kind kind, std::size_t size) {
      return AllOf(Field(&PoolInfo::name, name), Field(&PoolInfo::kind, kind),
                   Field(&PoolInfo::size, size));
    };
    ASSERT_THAT(
        all.pools,
        ElementsAre(is("app.db", Kind::SqliteReaders, 3), is("app.db", Kind::SqliteWriter, 1),
                    is("uploads", Kind::Semaphore, 4), is("links", Kind::Pool, 7)));
    EXPECT_EQ(all.pools[1].checkout_timeout, 10s);
    EXPECT_EQ(all.pools[2].made_at.line(), line);
    EXPECT_EQ(all.pools[3].metrics.in_use, 1U);
    EXPECT_THAT(all.databases, ElementsAre(Field(&DatabaseInfo::commits, 1)));
    EXPECT_THAT(all.breakers, ElementsAre(Field(&BreakerInfo::name, "billing")));
    EXPECT_THAT(Registry::table(), AllOf(HasSubstr("billing  closed"),
                                         HasSubstr(fmt::format("{}:{}\n", __FILE__, line))));
  }
  EXPECT_EQ(Registry::inventory().pools.size(), 2U);
  EXPECT_THAT(Registry::inventory().breakers, IsEmpty());
}

TEST_F(RegistryTest, PrometheusTakesAnyNameAndTheSameNameTwice) {
  const std::string name = "a \"b\"\n\\ \xff\r}";
  options.name = name;
  open();
  const std::array twins{links(1, name), links(2, name)};
  const CircuitBreaker breaker(io.get_executor(), {.name = name});
  RequestScope scope(name);
  value(write(insert(1), {.scope = &scope}));
  pool.mark_corrupt();

  const std::string text = Registry::prometheus();
  EXPECT_TRUE(passes_promtool(text));
  const std::string shown = R"(pool="a \"b\"\n\\ ��})";
  for (const std::string& line :
       {"copool_sqlite_corrupt{" + shown + "\"} 1\n",
        "copool_sqlite_commits_per_sync{" + shown + "\"} 1\n",
        "copool_connections_max{kind=\"pool\"," + shown + " #2\"} 2\n",
        "copool_hold_seconds_bucket{kind=\"sqlite_writer\"," + shown + "\",le=\"+Inf\"} 2\n"}) {
    EXPECT_THAT(text, HasSubstr(line));
  }
  EXPECT_FALSE(passes_promtool(text + "copool_waiters{pool=\"" + name + "\"} 1\n"));
}

constexpr unsigned first_line = __LINE__ + 4;
/// Holds a lease until `go`, and then, with `twice`, takes another for a permission check.
asio::awaitable<Result<void>> request(Pool<Link> pool, bool twice, Semaphore go) {
  RequestScope scope("GET /report");
  auto lease = co_await pool.get({.scope = &scope});
  if (!lease) co_return std::unexpected(lease.error());
  std::ignore = co_await go.acquire({.checkout_timeout = no_timeout, .scope = &scope});
  if (!twice) co_return Result<void>();
  auto second = co_await pool.get({.scope = &scope});
  co_return second ? Result<void>() : std::unexpected(second.error());
}

class RouteTest : public RegistryTest {
 protected:
  /// Runs ten requests that all hold a lease at once, and counts those that succeed.
  int ten_requests(bool twice) {
    const Pool<Link> ten = links(10);
    const Semaphore go(io.get_executor(), {.size = 10});
    std::vector<Permit> held_back;
    std::vector<Task<Result<void>>> requests;
    held_back.reserve(10);
    requests.reserve(10);
    for (int i = 0; i < 10; ++i) {
      held_back.push_back(value(await(go.acquire())));
    }
    for (int i = 0; i < 10; ++i) {
      requests.push_back(start(request(ten, twice, go)));
    }
    run_until([&] { return go.metrics().waiters == 10; });
    held_back.clear();
    poll();
    advance(5s);
    return static_cast<int>(
        std::ranges::count_if(requests, [](auto& each) { return each.get().has_value(); }));
  }
};

TEST_F(RouteTest, TenRequestsOnAPoolOfTenAllSucceed) {
  EXPECT_EQ(ten_requests(/*twice=*/false), 10);
  const RouteReport report = Registry::routes().at(0);
  EXPECT_EQ(report.headroom, 0);
  EXPECT_FALSE(report.double_checkout);
  EXPECT_EQ(log.text(), "");
}

TEST_F(RouteTest, ASecondLeaseIsReportedOnceWithBothLines) {
  EXPECT_LT(ten_requests(/*twice=*/true), 10);
  const RouteReport report = Registry::routes().at(0);
  EXPECT_EQ(report.route, "GET /report");
  EXPECT_EQ(report.users, 10U);
  EXPECT_EQ(report.headroom, -5);
  EXPECT_EQ(Registry::routes(2).at(0).headroom, 3);
  EXPECT_EQ(report.double_checkout.value().first.line(), first_line);
  EXPECT_EQ(report.double_checkout.value().second.line(), first_line + 4);
  EXPECT_EQ(log.text(), fmt::format("copool links: double checkout: GET /report asks for links at "
                                    "{0}:{2} while it holds links from {0}:{1}\n",
                                    __FILE__, first_line, first_line + 4));
  EXPECT_THAT(Registry::table(), HasSubstr(fmt::format("{}:{}", __FILE__, first_line + 4)));
}

TEST_F(RouteTest, ASecondLeaseThatCanNeverComeFailsAtOnce) {
  const Semaphore go(io.get_executor(), {.size = 1});
  EXPECT_TRUE(fails(await(request(links(1), true, go)), DbError::Interact, "no other to wait for"));
}

asio::awaitable<std::size_t> side_by_side(Pool<Link> pool) {
  using namespace asio::experimental::awaitable_operators;
  RequestScope scope("GET /both");
  const auto leases = co_await (pool.get({.scope = &scope}) && pool.get({.scope = &scope}));
  co_return scope.peak_connections();
}

TEST_F(RouteTest, CallsSideBySideOrInTurnAreNoDoubleCheckout) {
  const Pool<Link> two = links(2);
  value(await(two.warm_up(2)));
  EXPECT_EQ(await(side_by_side(two)), 2U);

  open();
  RequestScope scope("GET /sqlite");
  Hold hold;
  auto slow = hold_reader(hold, {.scope = &scope});
  value(read(sql(""), {.scope = &scope}));
  hold.release.open();
  value(slow.get());
  value(write(insert(1), {.scope = &scope}));
  EXPECT_EQ(scope.peak_connections(), 2U);
  for (const RouteReport& report : Registry::routes()) EXPECT_FALSE(report.double_checkout);
}

TEST_F(RouteTest, ACallFromInsideAClosureIsADoubleCheckout) {
  open();
  RequestScope scope("POST /order");
  const Closure nested = [&](Connection&) {
    value(pool.async_read(sql(""), {.scope = &scope}, asio::use_future).get());
  };
  value(write(nested, {.scope = &scope}));
  const DoubleCheckout found = Registry::routes().at(0).double_checkout.value();
  EXPECT_EQ(found.first_pool, "app.db (writer)");
  EXPECT_EQ(found.second_pool, "app.db (readers)");
}

TEST_F(RouteTest, RoutesAreBounded) {
  for (int i = 0; i < 2000; ++i) RequestScope("GET /" + std::to_string(i)).route();
  EXPECT_EQ(Registry::routes().size(), 1001U);
}

}  // namespace
}  // namespace copool::test
