// Writes a row to PostgreSQL and reads it back. It makes the table copool_example, and drops it.

#include <copool/postgres.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <iostream>

namespace asio = boost::asio;

struct User {
  std::int64_t id;
  std::string name;
};

asio::awaitable<copool::Result<void>> run(copool::PgPool pool) {
  const copool::Result<void> opened = co_await pool.open();
  if (!opened) co_return opened;

  const std::string name = "Ada";
  const copool::Result<std::int64_t> id = co_await pool.try_write([&](copool::PgConnection& db) {
    db.execute("CREATE TABLE copool_example(id bigserial PRIMARY KEY, name text)");
    return db.query_one<std::int64_t>("INSERT INTO copool_example(name) VALUES ($1) RETURNING id",
                                      name);
  });
  if (!id) co_return std::unexpected(id.error());

  const copool::Result<User> user = co_await pool.try_read([&](copool::PgConnection& db) {
    return db.query_one<User>("SELECT id, name FROM copool_example WHERE id = $1", *id);
  });
  if (!user) co_return std::unexpected(user.error());
  std::cout << user->id << ' ' << user->name << '\n';

  const copool::Result<void> dropped = co_await pool.try_write(
      [](copool::PgConnection& db) { db.execute("DROP TABLE copool_example"); });
  if (!dropped) co_return dropped;
  co_return co_await pool.close();
}

int main(int argc, char** argv) {
  if (argc != 2) {
    std::cerr << "Usage: example_postgres CONNECTION_STRING\n";
    return 2;
  }
  asio::io_context io;
  int status = 1;
  asio::co_spawn(io, run(copool::PgPool(io.get_executor(), {.primary = argv[1]})),
                 [&](const std::exception_ptr& thrown, const copool::Result<void>& outcome) {
                   if (thrown) std::rethrow_exception(thrown);
                   if (!outcome) std::cerr << outcome.error() << '\n';
                   status = outcome ? 0 : 1;
                 });
  io.run();
  return status;
}
