#include "pool/fake_server.hpp"

#include <boost/asio/as_tuple.hpp>
#include <boost/asio/experimental/awaitable_operators.hpp>
#include <boost/beast/core/tcp_stream.hpp>

namespace copool::test {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;

using CheckIn = PoolTest;

TEST_F(CheckIn, ReplacesADiscardedOrDirtyConnectionForTheWaiter) {
  const auto pool = make({.max_size = 1});
  auto held = lease(pool);
  auto first = start(pool.get());
  auto second = start(pool.get());
  held.discard();
  held = value(first.get());
  EXPECT_EQ(held->id, 2);
  held->unread = true;
  held = {};
  EXPECT_EQ(value(second.get())->id, 3);
  EXPECT_EQ(server.open, 1);
}

TEST_F(CheckIn, HandsOverOnlyAfterTheReset) {
  const auto pool = make<Resettable>({.max_size = 1});
  server.to_reset = Reply::Hang;
  lease(pool).release();
  auto waiter = start(pool.get());
  EXPECT_EQ(server.resets, 1);
  EXPECT_FALSE(waiter.done());
  server.answer();
  EXPECT_EQ(value(waiter.get())->id, 1);
}

TEST_F(CheckIn, ServesEveryCallerThoughEveryResetFails) {
  for (const Reply reply : {Reply::Fail, Reply::Throw}) {
    server.to_reset = reply;
    const auto pool = make<Resettable>({.max_size = 5});
    std::vector<Task<Result<Lease<Resettable>>>> callers;
    while (callers.size() < 10) callers.push_back(start(pool.get()));
    for (auto& caller : callers) EXPECT_TRUE(ok(caller.get()));
    poll();
    EXPECT_EQ(pool.metrics().total_destroyed, 10);
  }
  EXPECT_THAT(log.text(), HasSubstr("reset threw: the wire melted"));
}

TEST_F(CheckIn, GivesUpOnAResetThatHangs) {
  const auto pool = make<Resettable>({.max_size = 1});
  server.to_reset = Reply::Hang;
  lease(pool).release();
  auto waiter = start(pool.get({.checkout_timeout = no_timeout}));
  advance(5s);
  EXPECT_EQ(value(waiter.get())->id, 2);
}

TEST_F(CheckIn, RetiresAConnectionInConstantUse) {
  const auto pool = make({.max_size = 1, .checkout_timeout = no_timeout, .max_lifetime = 100s});
  auto held = lease(pool);
  int seconds = 0;
  for (; held->id == 1 && seconds <= 100; ++seconds) {
    auto next = start(pool.get());
    advance(1s);
    held.release();
    held = value(next.get());
  }
  EXPECT_GE(seconds, 90);
  EXPECT_LE(seconds, 100);
}

TEST_F(CheckIn, RunsTheHooksInOrderAndSurvivesThoseThatThrow) {
  std::vector<std::string> events;
  const auto hook = [&](const char* name) {
    return [&events, name](auto&...) {
      events.emplace_back(name);
      throw std::runtime_error("oops");
    };
  };
  const auto pool = make<Resettable>({.max_size = 1}, {hook("acquire"), hook("create"), hook("out"),
                                                       hook("in"), hook("after"), hook("destroy")});
  lease(pool).release();
  poll();
  lease(pool).discard();
  EXPECT_THAT(events, ElementsAre("acquire", "create", "out", "in", "after", "acquire", "out", "in",
                                  "destroy", "after"));
  EXPECT_THAT(log.text(), HasSubstr("the on_create hook threw: oops"));
  EXPECT_EQ(pool.metrics().total, 0);
  EXPECT_EQ(pool.metrics().hold_time.count, 2);
}

TEST_F(CheckIn, LetsAHookUseThePool) {
  Lease<Plain> other;
  const auto pool = make<Plain>({}, {.on_destroy = [&] { other.release(); }});
  other = lease(pool);
  lease(pool).discard();
  EXPECT_EQ(pool.metrics().idle, 1);
}

/// Sends a request, and waits for a reply that never comes.
asio::awaitable<void> await_reply(Pool<Resettable> pool) {
  const auto lease = co_await pool.get();
  const auto executor = co_await asio::this_coro::executor;
  asio::steady_timer reply(executor, detail::never);
  co_await reply.async_wait(asio::use_awaitable);
}

TEST_F(CheckIn, DiscardsAConnectionWhoseBorrowerIsCancelledOrThrows) {
  using namespace asio::experimental::awaitable_operators;
  const auto pool = make<Resettable>({.max_size = 1});
  auto cancelled = start(await_reply(pool));
  cancelled.cancel();
  EXPECT_THROW(cancelled.get(), boost::system::system_error);
  EXPECT_EQ(server.open, 0);

  asio::steady_timer timer(io, detail::never);
  auto race = start(await_reply(pool) || timer.async_wait(asio::as_tuple(asio::use_awaitable)));
  EXPECT_EQ(server.open, 1);
  timer.cancel();
  EXPECT_EQ(race.get().index(), 1);
  EXPECT_EQ(server.open, 0);

  const auto fail = [&](bool release_first) {
    auto held = lease(pool);
    if (release_first) held.release();
    throw std::runtime_error("oops");
  };
  EXPECT_THROW(fail(false), std::runtime_error);
  EXPECT_EQ(server.open, 0);
  EXPECT_EQ(server.resets, 0) << "a reset could take the stray reply for its own";
  EXPECT_THROW(fail(true), std::runtime_error);
  EXPECT_EQ(lease(pool)->id, 4);
}

struct HttpClient {
  bool has_pending_data() const { return false; }
  boost::beast::tcp_stream stream;
};
static_assert(!std::movable<HttpClient>);

asio::awaitable<Result<HttpClient>> make_http_client(asio::any_io_executor executor) {
  HttpClient client{boost::beast::tcp_stream(executor)};
  co_return client;
}

TEST_F(CheckIn, KeepsAConnectionThatCannotBeAssigned) {
  const Pool<HttpClient> pool(io.get_executor(),
                              [&] { return make_http_client(io.get_executor()); });
  const HttpClient* const first = &*lease(pool);
  EXPECT_EQ(&*lease(pool), first);
  EXPECT_EQ(pool.metrics().total_created, 1);
}

}  // namespace
}  // namespace copool::test
