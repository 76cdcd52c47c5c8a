// Built by GCC 12 itself. As it stands, it must run clean under AddressSanitizer. With UNSAFE
// defined, it must not compile.

#include <copool/sqlite/db_pool.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>

namespace asio = boost::asio;
using copool::Connection;

namespace {

asio::awaitable<void> run(copool::DbPool pool, int& right) {
  const std::string name(100, 'n');
  const auto check = [&](const copool::Result<std::string>& echoed) { right += echoed == name; };
  const auto echo = [](Connection& db, const std::string& text) {
    return db.query_one<std::string>("SELECT ?", text);
  };
  const copool::Result<void> opened = co_await pool.open(std::string(":memory:"));
  opened.value();

#ifdef UNSAFE
  check(co_await pool.try_write([name, echo](Connection& db) { return echo(db, name); }));
#else
  check(co_await pool.try_write([&](Connection& db) { return echo(db, name); },
                                {.timeout = copool::no_timeout}));
  auto named = [name, echo](Connection& db) { return echo(db, name); };
  check(co_await pool.try_read(named));
  check(co_await pool.async_write(named, asio::use_awaitable));
  auto move_only = [owned = std::make_unique<std::string>(name), echo](Connection& db) {
    return echo(db, *owned);
  };
  check(co_await pool.try_write(std::ref(move_only)));

  // A statement owns its text and arguments too, but is safe as a temporary.
  check(co_await pool.try_read(copool::query_one<std::string>("SELECT $1 AS long_enough", name)));
  check(co_await pool.try_write(copool::query_one<std::string>("SELECT ?", name + ""),
                                {.timeout = copool::no_timeout}));
  check(co_await pool.async_read(copool::query_one<std::string>(std::string("SELECT ?"), name),
                                 asio::use_awaitable));
#endif
}

}  // namespace

int main() {
  asio::io_context io;
  int right = 0;
  asio::co_spawn(io, run(copool::DbPool(io.get_executor()), right), [](std::exception_ptr error) {
    if (error) std::rethrow_exception(error);
  });
  io.run();
  return right == 7 ? 0 : 1;
}
