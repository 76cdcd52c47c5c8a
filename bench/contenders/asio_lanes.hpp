#pragma once

// The two ways in which Asio programs move SQLite calls to a `thread_pool`.

#include "contenders/load.hpp"
#include "contenders/prepared.hpp"

#include <boost/asio/experimental/concurrent_channel.hpp>
#include <deque>

namespace bench {

/// The usual Asio idiom: take a connection from a channel, and `co_spawn` on a `thread_pool`.
class ChannelLane {
 public:
  ChannelLane(Loop& loop, const Plan& plan, const std::string& pragmas, std::size_t size)
      : idle_(loop.executor(), size), threads_(size) {
    for (std::size_t i = 0; i < size; ++i) give_back(&connections_.emplace_back(plan, pragmas));
  }

  template <class F, class T = std::invoke_result_t<F, Prepared&>>
  asio::awaitable<T> run(F f) {
    const auto release = [this](Prepared* connection) { give_back(connection); };
    const std::unique_ptr<Prepared, decltype(release)> lease(
        co_await idle_.async_receive(asio::use_awaitable), release);
    const auto work = [&]() -> asio::awaitable<T> { co_return f(*lease); };
    co_return co_await asio::co_spawn(threads_, work(), asio::use_awaitable);
  }

 private:
  void give_back(Prepared* connection) { idle_.try_send(boost::system::error_code(), connection); }

  std::deque<Prepared> connections_;
  asio::experimental::concurrent_channel<void(boost::system::error_code, Prepared*)> idle_;
  asio::thread_pool threads_;
};

/// The fast Asio idiom: each thread of a `thread_pool` owns a connection, so there is no checkout.
class ThreadLocalLane {
 public:
  ThreadLocalLane(Loop& /*loop*/, const Plan& plan, const std::string& pragmas, std::size_t size)
      : plan_(plan), pragmas_(pragmas), threads_(size) {}

  auto run(auto f) {
    return run_on(threads_, [this, f] { return f(connection()); });
  }

 private:
  Prepared& connection() {
    thread_local Prepared connection(plan_, pragmas_);
    return connection;
  }

  const Plan& plan_;
  const std::string& pragmas_;
  asio::thread_pool threads_;
};

}  // namespace bench
