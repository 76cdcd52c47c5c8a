// USE is 0 for Asio alone, 1 to include copool too, and 2 to call it.

#include <boost/asio.hpp>
#if USE >= 1
#include <copool/copool.hpp>
#endif

namespace asio = boost::asio;

asio::awaitable<void> run(asio::any_io_executor executor) {
  asio::steady_timer timer(executor, std::chrono::milliseconds(1));
  co_await timer.async_wait(asio::use_awaitable);
#if USE >= 2
  const copool::DbPool pool(executor);
  if (!co_await pool.open("app.db")) co_return;
  const auto written = co_await pool.try_write(
      [](copool::Connection& db) { return db.execute("INSERT INTO users VALUES (?)", "Ada"); });
  const auto names = co_await pool.try_read(
      [](copool::Connection& db) { return db.query_all<std::string>("SELECT name FROM users"); });
  const auto closed = co_await pool.close();
#endif
}

int main() {
  asio::io_context io;
  asio::co_spawn(io, run(io.get_executor()), asio::detached);
  io.run();
}
