// Completion tokens that came after the oldest Boost that copool supports.

#include "sqlite/db_test.hpp"

#include <boost/version.hpp>

#if BOOST_VERSION >= 108600

#include <boost/asio/cancel_after.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/deferred.hpp>

namespace copool::test {
namespace {

using NewTokens = DbTest;

TEST_F(NewTokens, CancelAfterStopsAWriteAndRollsItBack) {
  open();
  const Closure slow = sql("INSERT INTO t VALUES (1); " + std::string(endless));
  const auto result = await(pool.async_write(slow, asio::cancel_after(20ms, asio::use_awaitable)));
  EXPECT_TRUE(fails(result, DbError::Cancelled));
  EXPECT_EQ(rows(), "");
}

TEST_F(NewTokens, CancelAfterLetsAQuickCallThrough) {
  open();
  const Closure quick = insert(1);
  EXPECT_TRUE(ok(await(pool.async_write(quick, asio::cancel_after(1h, asio::use_awaitable)))));
  EXPECT_EQ(rows(), "1");
}

TEST_F(NewTokens, CancelAfterTakesAQueuedCallOutOfTheQueue) {
  open();
  Hold hold;
  auto blocker = hold_writer(hold);
  const auto result = await(
      asio::co_spawn(io, pool.try_write(insert(1)), asio::cancel_after(20ms, asio::use_awaitable)));
  EXPECT_TRUE(fails(result, DbError::Cancelled));
  hold.release.open();
  value(blocker.get());
  EXPECT_EQ(rows(), "");
}

TEST_F(NewTokens, ADeferredCallCanBeAwaitedWithOrWithoutCancelAfter) {
  open();
  const Closure quick = insert(1);
  const Closure slow = sql(endless);
  const auto body = [&]() -> asio::awaitable<Result<void>> {
    const Result<void> written = co_await pool.async_write(quick, asio::deferred);
    if (!written) co_return written;
    co_return co_await pool.async_read(slow, asio::cancel_after(20ms));
  };
  EXPECT_TRUE(fails(await(body()), DbError::Cancelled));
  EXPECT_EQ(rows(), "1");
}

}  // namespace
}  // namespace copool::test

#endif
