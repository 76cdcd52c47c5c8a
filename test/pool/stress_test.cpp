#include <copool/pool/pool.hpp>

#include "support/fixture.hpp"

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/strand.hpp>
#include <random>
#include <thread>

namespace copool::test {
namespace {

/// What the connections themselves saw, to check the pool's figures against.
struct Census {
  std::atomic<int> open = 0;
  std::atomic<unsigned> attempts = 0;
  std::atomic<unsigned> made = 0;
  std::atomic<unsigned> served = 0;
  std::atomic<unsigned> timed_out = 0;
  std::atomic<unsigned> cancelled = 0;
  std::atomic<unsigned> finished = 0;
};

asio::awaitable<void> yield() {
  const auto executor = co_await asio::this_coro::executor;
  co_await asio::post(executor, asio::use_awaitable);
}

struct Link {
  struct Close {
    void operator()(Census* of) const { --of->open; }
  };

  bool has_pending_data() const { return dirty; }
  asio::awaitable<bool> reset() {
    if (uses % 2 == 0) co_await yield();
    co_return uses % 13 != 0;
  }

  std::unique_ptr<Census, Close> census;
  // Not atomic, so that ThreadSanitizer sees a hand-off that is not ordered.
  int uses = 0;
  bool leased = false;
  bool dirty = false;
};

asio::awaitable<Result<Link>> open_link(Census& census, int max_size, bool flaky) {
  co_await yield();
  if (flaky && ++census.attempts % 5 == 0) {
    co_return std::unexpected(DbError(DbError::Acquire, "refused"));
  }
  EXPECT_LE(++census.open, max_size);
  ++census.made;
  Link link;
  link.census.reset(&census);
  co_return link;
}

void run_on_threads(asio::io_context& io, int count) {
  std::vector<std::jthread> threads;
  while (std::ssize(threads) < count) threads.emplace_back([&] { io.run(); });
}

/// Passes on a failure of the coroutine, and counts its end.
auto counted(Census& census) {
  return [&census](const std::exception_ptr& thrown) {
    EXPECT_FALSE(thrown);
    ++census.finished;
  };
}

asio::awaitable<void> take_turns(Pool<Link> pool, Census& census) {
  for (int round = 0; round < 3000; ++round) {
    const auto lease = co_await pool.get();
    if (lease) ++census.served;
  }
}

TEST(PoolStress, TwoThreadsSharingOneConnectionNeverMissARelease) {
  Census census;
  std::array<asio::io_context, 2> loops;
  const Pool<Link> pool(loops[0].get_executor(), [&] { return open_link(census, 1, false); },
                        {.max_size = 1, .checkout_timeout = 20s});
  auto resets = asio::make_work_guard(loops[0]);
  asio::co_spawn(loops[0], take_turns(pool, census), counted(census));
  asio::co_spawn(loops[1], take_turns(pool, census), counted(census));
  std::thread first([&] { loops[0].run(); });
  loops[1].run();
  resets.reset();
  first.join();
  EXPECT_EQ(census.served, 6000);
  EXPECT_EQ(pool.metrics().total_timeouts, 0);
}

/// A checkout that is cancelled after `delay` trips through the loop, unless it has ended.
asio::awaitable<Result<Lease<Link>>> get_and_cancel(Pool<Link> pool, unsigned delay) {
  const auto executor = co_await asio::this_coro::executor;
  asio::cancellation_signal signal;
  std::optional<Result<Lease<Link>>> outcome;
  const auto keep = [&](const std::exception_ptr& thrown, Result<Lease<Link>> result) {
    if (thrown) result = std::unexpected(DbError(DbError::Cancelled, "before it began"));
    outcome = std::move(result);
  };
  asio::co_spawn(executor, pool.get(), asio::bind_cancellation_slot(signal.slot(), keep));
  for (; delay > 0; --delay) co_await yield();
  if (!outcome) signal.emit(asio::cancellation_type::terminal);
  while (!outcome) co_await yield();
  co_return std::move(*outcome);
}

asio::awaitable<void> misbehave(Pool<Link> pool, asio::io_context& io, Census& census,
                                unsigned seed) {
  std::mt19937 random(seed);
  const auto roll = [&](unsigned sides) { return static_cast<unsigned>(random() % sides); };
  for (;;) {
    // Most wait without a deadline, so a stranded waiter hangs the test.
    CallOptions options{.checkout_timeout = no_timeout};
    if (roll(4) == 0) options.checkout_timeout = roll(4) * 50us;
    auto checkout = roll(5) == 0 ? get_and_cancel(pool, roll(4)) : pool.get(options);
    Result<Lease<Link>> lease = co_await std::move(checkout);
    if (!lease) {
      const DbError::Kind kind = lease.error().kind();
      if (kind == DbError::Draining || kind == DbError::Closed) break;
      if (kind == DbError::Timeout) ++census.timed_out;
      if (kind == DbError::Cancelled) ++census.cancelled;
      continue;
    }

    Link& link = **lease;
    EXPECT_FALSE(std::exchange(link.leased, true) || link.dirty);
    ++link.uses;
    if (roll(2) == 0) co_await yield();
    link.leased = false;
    switch (roll(10)) {
      case 0: lease->discard(); break;
      case 1: link.dirty = true; break;
      case 2: asio::post(io, [elsewhere = std::move(*lease)] {}); break;
      default: break;
    }
    lease->release();
    if (++census.served >= 2000 && roll(2) == 0) break;
  }
  const Result<void> drained = co_await pool.drain();
  EXPECT_TRUE(ok(drained));
  EXPECT_EQ(census.open, 0);
}

class PoolChaos : public ::testing::TestWithParam<unsigned> {};

TEST_P(PoolChaos, KeepsItsLimitAndItsCounts) {
  constexpr unsigned callers = 16;
  const unsigned max_size = 1 + GetParam() % 4;
  Census census;
  const LogCapture log;
  asio::io_context io;
  const Pool<Link> pool(io.get_executor(),
                        [&] { return open_link(census, static_cast<int>(max_size), true); },
                        {.max_size = max_size,
                         .checkout_timeout = no_timeout,
                         .max_lifetime = 20ms,
                         .idle_timeout = 1ms,
                         .maintenance_interval = 2ms,
                         .logger = log.logger()});
  asio::co_spawn(io, pool.start(), counted(census));
  for (unsigned i = 0; i < callers; ++i) {
    asio::co_spawn(asio::make_strand(io), misbehave(pool, io, census, GetParam() * callers + i),
                   counted(census));
  }
  run_on_threads(io, 4);

  const PoolMetrics metrics = pool.metrics();
  EXPECT_EQ(census.finished, callers + 1);
  EXPECT_GT(census.cancelled, 0);
  EXPECT_GT(census.timed_out, 0);
  EXPECT_EQ(metrics.total_timeouts, census.timed_out);
  EXPECT_EQ(metrics.total_checkouts, census.served);
  EXPECT_EQ(metrics.hold_time.count, census.served);
  EXPECT_EQ(metrics.total_created, census.made);
  EXPECT_EQ(metrics.total_destroyed, census.made);
  EXPECT_EQ(metrics.total + metrics.waiters, 0);
}

INSTANTIATE_TEST_SUITE_P(Seeds, PoolChaos, ::testing::Range(0U, 4U));

}  // namespace
}  // namespace copool::test
