#include <copool/copool.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <iostream>

namespace asio = boost::asio;

struct User {
  std::int64_t id;
  std::string name;
};

asio::awaitable<copool::Result<User>> run(copool::DbPool pool, std::string name) {
  const auto opened = co_await pool.open("users.db");
  if (!opened) co_return std::unexpected(opened.error());

  // A lambda runs on another thread, in one transaction: both rows are stored, or neither.
  const auto id = co_await pool.try_write([&](copool::Connection& db) {
    const auto added = db.query_one<int>("INSERT INTO users(name) VALUES ($1) RETURNING id", name);
    db.execute("INSERT INTO outbox VALUES ($1, 'Welcome!')", added);
    return added;
  });
  if (!id) co_return std::unexpected(id.error());

  // A single statement needs no lambda.
  co_return co_await pool.try_read(
      copool::query_one<User>("SELECT id, name FROM users WHERE id = $1", *id));
}

int main() {
  copool::DbPoolOptions options;
  options.strict = true;  // fail on likely mistakes that SQLite accepts, such as a misspelt "name"
  options.migrations = {{1, "users", "CREATE TABLE users(id INTEGER PRIMARY KEY, name TEXT)"},
                        {2, "outbox", "CREATE TABLE outbox(user_id INTEGER, message TEXT)"}};
  asio::io_context io;
  asio::co_spawn(io, run(copool::DbPool(io.get_executor(), options), "Ada"),
                 [](const std::exception_ptr& thrown, const copool::Result<User>& user) {
                   if (thrown) std::rethrow_exception(thrown);
                   if (user) std::cout << user->name << " is on disk\n";
                   if (!user) std::cerr << user.error() << '\n';
                 });
  io.run();
}
