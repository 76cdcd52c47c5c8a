#pragma once

// Times a checkout from Pool<C> beside asio::post.

#include "table.hpp"
#include "timing.hpp"

#include <copool/pool/pool.hpp>

#include <boost/asio/post.hpp>

namespace bench {

struct Token {
  bool has_pending_data() const { return false; }
};

inline asio::awaitable<copool::Result<Token>> make_token() { co_return Token(); }

inline asio::awaitable<void> check_out(copool::Pool<Token> pool, int times) {
  for (int i = 0; i < times; ++i) {
    const auto lease = co_await pool.get();
    if (!lease) throw copool::SqlError(lease.error());
  }
}

inline asio::awaitable<void> post_to_self(int times) {
  const auto executor = co_await asio::this_coro::executor;
  for (int i = 0; i < times; ++i) co_await asio::post(executor, asio::use_awaitable);
}

inline void compare_checkout() {
  constexpr int times = 1'000'000;
  asio::io_context io;
  const copool::Pool<Token> pool(io.get_executor(), make_token);
  time_all(io, 1, [&] { return pool.start(); });
  asio::io_context bare;  // with no timer in it, a post makes no system call
  const auto [ours, post] =
      medians([&] { return time_all(io, 1, [&] { return check_out(pool, times); }); },
              [&] { return time_all(bare, 1, [&] { return post_to_self(times); }); });
  constexpr double to_ns = 1e9 / times;
  print_now(table("## The generic pool", {{"Operation", "Nanoseconds"},
                                          {"Checkout and return", compact(ours * to_ns)},
                                          {"`co_await asio::post`", compact(post * to_ns)}}));
}

}  // namespace bench
