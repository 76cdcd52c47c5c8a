// Writes to PostgreSQL, reads back, and hears of a change. It makes the table copool_example, and
// drops it.

#include <copool/postgres.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <iostream>

namespace asio = boost::asio;
using namespace std::chrono_literals;

struct User {
  std::int64_t id;
  std::string name;
};

copool::PgPoolOptions options_for(const std::string& address) {
  return {.primary = address,
          .strict = true,        // likely mistakes are errors, and numbers keep their types
          .statement_cache = 0,  // only behind a pooler in transaction mode
          .settings = {{"search_path", "public"}, {"lock_timeout", "2s"}},
          .commit_timeout = 10s};
}

asio::awaitable<copool::Result<void>> load_and_listen(copool::PgPool pool) {
  const copool::PgListener listener = pool.listen({"users"});
  // The first event has `missed` set, and shows that listening has begun.
  const copool::Result<copool::PgNotification> first = co_await listener.next();
  if (!first) co_return std::unexpected(first.error());

  const std::vector<User> users{{101, "Grace"}, {102, "Edsger"}};
  const copool::Result<void> loaded = co_await pool.try_write([&](copool::PgConnection& db) {
    db.copy_in("copool_example", {"id", "name"}, users);
    db.execute("SELECT pg_notify($1, $2)", "users", "loaded");
  });
  if (!loaded) co_return loaded;

  const copool::Result<copool::PgNotification> event = co_await listener.next();
  if (!event) co_return std::unexpected(event.error());
  std::cout << (event->missed ? "read the table again" : event->payload) << '\n';
  co_return copool::Result<void>();
}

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

  const copool::Result<void> heard = co_await load_and_listen(pool);
  if (!heard) co_return heard;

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
  asio::co_spawn(io, run(copool::PgPool(io.get_executor(), options_for(argv[1]))),
                 [&](const std::exception_ptr& thrown, const copool::Result<void>& outcome) {
                   if (thrown) std::rethrow_exception(thrown);
                   if (!outcome) std::cerr << outcome.error() << '\n';
                   status = outcome ? 0 : 1;
                 });
  io.run();
  return status;
}
