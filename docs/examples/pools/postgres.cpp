// The code of the guide to PostgreSQL. It migrates the database that it is given, to which it adds
// the table copool_example, so give it one that you can throw away.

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
  copool::PgPoolOptions options;
  options.primary = address;  // such as "postgresql://app@localhost/shop"
  options.strict = true;      // likely mistakes are errors, and numbers keep their types
  options.settings = {{"lock_timeout", "2s"}};
  options.migrations = {
      {1, "users", "CREATE TABLE copool_example(id bigserial PRIMARY KEY, name text NOT NULL)"}};
  return options;
}

template <class Db>
std::int64_t add_user(Db& db, const std::string& name) {
  return db.template query_one<std::int64_t>(
      "INSERT INTO copool_example(name) VALUES ($1) RETURNING id", name);
}

template <class F>
asio::awaitable<copool::Result<void>> write_serializable(copool::PgPool pool, F work) {
  for (int attempt = 1;; ++attempt) {
    copool::Result<void> done =
        co_await pool.try_write(work, {.isolation = copool::PgIsolation::Serializable});
    if (done || done.error().cause() != copool::DbError::Cause::Serialization || attempt == 5) {
      co_return done;
    }
  }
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

  const copool::Result<std::int64_t> id =
      co_await pool.try_write([](copool::PgConnection& db) { return add_user(db, "Ada"); });
  if (!id) co_return std::unexpected(id.error());

  const copool::Result<User> user = co_await pool.try_read(
      copool::query_one<User>("SELECT id, name FROM copool_example WHERE id = $1", *id));
  if (!user) co_return std::unexpected(user.error());
  std::cout << user->id << ' ' << user->name << '\n';

  const copool::Result<void> heard = co_await load_and_listen(pool);
  if (!heard) co_return heard;

  int runs = 0;
  const copool::Result<void> cleared = co_await write_serializable(pool, [&](auto& db) {
    // The first run meets the error that a conflict with another transaction causes.
    if (++runs == 1) db.execute("DO 'BEGIN RAISE serialization_failure; END'");
    db.execute("DELETE FROM copool_example");
  });
  if (!cleared) co_return cleared;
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
