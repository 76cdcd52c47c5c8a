// Writes a row, and reads it back from the reopened file. It also calls each public dependency
// directly, as a user may who has named only copool.

#include <copool/copool.hpp>
#ifdef WITH_POSTGRES
#include <copool/postgres.hpp>

#include <libpq-fe.h>
#endif

#include <spdlog/spdlog.h>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/use_future.hpp>

namespace {

namespace asio = boost::asio;

template <class T>
T check(copool::Result<T> result) {
  if (!result) throw copool::SqlError(result.error());
  if constexpr (!std::is_void_v<T>) return *result;
}

asio::awaitable<bool> round_trip(const copool::DbPool pool) {
  const std::filesystem::path file = "round_trip.db";
  std::filesystem::remove(file);
  check(co_await pool.open(file));
  check(co_await pool.try_write([](copool::Connection& db) {
    db.execute("CREATE TABLE notes(text TEXT)");
    db.execute("INSERT INTO notes VALUES (?)", "packaged");
  }));
  check(co_await pool.reopen(file));
  const std::string text = check(co_await pool.try_read(
      [](copool::Connection& db) { return db.query_one<std::string>("SELECT text FROM notes"); }));
  check(co_await pool.close());
  spdlog::info("read \"{}\" back with SQLite {}", text, sqlite3_libversion());
  co_return text == "packaged";
}

template <class T>
T run(asio::io_context& io, asio::awaitable<T> work) {
  auto result = asio::co_spawn(io, std::move(work), asio::use_future);
  io.restart();
  io.run();
  return result.get();
}

}  // namespace

int main() {
  asio::io_context io;
#ifdef WITH_POSTGRES
  // There is no server here, but libpq itself must find the fault in this connection string.
  const copool::PgPool postgres(io.get_executor(), {.primary = "no_such_keyword=1"});
  const copool::Result<void> opened = run(io, postgres.open());
  if (opened) return 1;
  spdlog::info("libpq {} refused it: {}", PQlibVersion(), opened.error());
#endif
  return run(io, round_trip(copool::DbPool(io.get_executor()))) ? 0 : 1;
}
