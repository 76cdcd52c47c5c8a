#include "sqlite/db_test.hpp"

#include <copool/copool.hpp>

namespace copool::test {
namespace {

using Handles = DbTest;

/// Moves `handle` into one that is then destroyed.
template <class Handle>
void move_from(Handle& handle) {
  [[maybe_unused]] const Handle taken = std::move(handle);
}

TEST_F(Handles, StayUsableWhenMovedFrom) {
  open();
  move_from(pool);
  Subscription changes = pool.subscribe();
  move_from(changes);
  ASSERT_TRUE(ok(write(insert(1))));
  EXPECT_TRUE(value(await(changes.next())).contains("t"));

  ReadCache<int, int> cache(pool, [](Connection&, int key) { return key + 1; });
  move_from(cache);
  EXPECT_EQ(value(await(cache.get(1))), 2);

  Semaphore semaphore(io.get_executor());
  move_from(semaphore);
  EXPECT_TRUE(ok(await(semaphore.acquire())));

  CircuitBreaker breaker(io.get_executor());
  move_from(breaker);
  EXPECT_EQ(breaker.state(), CircuitBreaker::State::Closed);
}

TEST_F(Handles, ThrowWhenAwaitedInACancelledCoroutineUntilItsStateIsReset) {
  open();
  const auto close_once_cancelled = [&]() -> asio::awaitable<Result<void>> {
    const Subscription changes = pool.subscribe();
    const Result<Changes> cancelled = co_await changes.next();
    if (cancelled) co_return std::unexpected(DbError(DbError::Other, "it was not cancelled"));
    try {
      const Result<void> unreached = co_await pool.close();
      co_return std::unexpected(DbError(DbError::Other, "nothing was thrown"));
    } catch (const boost::system::system_error& thrown) {
      if (thrown.code() != asio::error::operation_aborted) throw;
    }
    co_await asio::this_coro::reset_cancellation_state();
    co_return co_await pool.close();
  };
  auto closing = start(close_once_cancelled());
  closing.cancel();
  EXPECT_TRUE(ok(closing.get()));
  EXPECT_EQ(pool.journal_mode(), JournalMode::Unknown);
}

}  // namespace
}  // namespace copool::test
