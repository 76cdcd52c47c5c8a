#pragma once

#include "support/fixture.hpp"

#include <copool/pool/pool.hpp>

#include <boost/asio/redirect_error.hpp>
#include <boost/asio/steady_timer.hpp>

namespace copool::test {

/// What a fake connect or reset does.
enum class Reply : std::uint8_t { Succeed, Fail, Throw, Hang };

/// Counts its open connections, and answers as the test tells it to.
struct FakeServer {
  /// Hanging lasts until `answer`, which makes it a success, or until it is cancelled.
  asio::awaitable<bool> reply(Reply how) {
    if (how == Reply::Throw) throw std::runtime_error("the wire melted");
    if (how == Reply::Hang) {
      const auto executor = co_await asio::this_coro::executor;
      const auto timer = std::make_shared<asio::steady_timer>(executor, detail::never);
      hanging.push_back(timer);
      boost::system::error_code ignored;
      co_await timer->async_wait(asio::redirect_error(asio::use_awaitable, ignored));
      co_return timer->expiry() != detail::never;
    }
    co_return how == Reply::Succeed;
  }

  void answer() {
    for (const auto& weak : hanging) {
      if (const auto timer = weak.lock()) timer->expires_after(0s);
    }
  }

  Reply to_connect = Reply::Succeed;
  Reply to_reset = Reply::Succeed;
  int connects = 0;
  int resets = 0;
  int open = 0;
  /// Connections up to this id have lost their link.
  int broken_up_to = 0;
  std::vector<std::weak_ptr<asio::steady_timer>> hanging;
};

struct Plain {
  struct Disconnect {
    void operator()(FakeServer* from) const { --from->open; }
  };

  Plain(FakeServer& to, int number) : server(&to), id(number) { ++to.open; }
  bool has_pending_data() const { return unread || id <= server->broken_up_to; }

  std::unique_ptr<FakeServer, Disconnect> server;
  int id;
  bool unread = false;
};

struct Resettable : Plain {
  using Plain::Plain;
  asio::awaitable<bool> reset() {
    ++server->resets;
    return server->reply(server->to_reset);
  }
};

template <class C>
asio::awaitable<Result<C>> connect_to(FakeServer& server) {
  const int id = ++server.connects;
  const bool accepted = co_await server.reply(server.to_connect);
  if (!accepted) co_return std::unexpected(DbError(DbError::Acquire, "connection refused"));
  co_return C(server, id);
}

/// A base of the fixture, so that the server outlives the loop.
struct WithServer {
  FakeServer server;
};

class PoolTest : protected WithServer, public LoopTest {
 protected:
  template <class C = Plain>
  Pool<C> make(PoolOptions options = {}, Hooks<C> hooks = {}) {
    options.logger = log.logger();
    return Pool<C>(
        io.get_executor(), [this] { return connect_to<C>(server); }, std::move(options),
        std::move(hooks));
  }

  template <class C>
  Lease<C> lease(const Pool<C>& pool) {
    return value(await(pool.get()));
  }
};

}  // namespace copool::test
