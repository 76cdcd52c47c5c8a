#pragma once

#include "contenders/load.hpp"
#include "contenders/prepared.hpp"

namespace bench {

/// No pool: SQLite is called on the event loop, which waits whenever SQLite does. Each call yields
/// first, as a server does between requests; otherwise one caller would keep the loop for itself.
class Direct {
 public:
  Direct(Loop& loop, const Plan& plan) : loop_(loop), plan_(plan) {}

  asio::awaitable<Rows> read(Query query, std::int64_t key) {
    co_await asio::post(loop_.executor(), asio::use_awaitable);
    co_return connection().read(query, key);
  }

  asio::awaitable<std::int64_t> write(std::int64_t key) {
    co_await asio::post(loop_.executor(), asio::use_awaitable);
    co_return connection().write(key);
  }

 private:
  // Not inlined, since a coroutine may go on on another thread than the one that began it.
  [[gnu::noinline]] Prepared& connection() {
    thread_local Prepared connection(
        plan_, plan_.write_percent > 0 ? plan_.writer_pragmas : plan_.reader_pragmas);
    return connection;
  }

  Loop& loop_;
  const Plan& plan_;
};

}  // namespace bench
