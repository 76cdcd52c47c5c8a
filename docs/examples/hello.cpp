#include <copool/copool.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/io_context.hpp>
#include <iostream>

namespace asio = boost::asio;

asio::awaitable<void> run(copool::DbPool pool) {
  if (auto opened = co_await pool.open("app.db"); !opened) {
    std::cerr << opened.error() << '\n';
    co_return;
  }
  std::string name = "Ada";
  copool::Result<std::int64_t> id = co_await pool.try_write([&](copool::Connection& db) {
    db.execute("CREATE TABLE IF NOT EXISTS users(id INTEGER PRIMARY KEY, name TEXT)");
    return db.query_one<std::int64_t>("INSERT INTO users(name) VALUES (?) RETURNING id", name);
  });
  if (id) {
    std::cout << name << " is on disk, as user " << *id << '\n';
  } else {
    std::cerr << id.error() << '\n';
  }
}

int main() {
  asio::io_context io;
  // strict makes an error of likely mistakes that SQLite accepts, such as a misspelt "column".
  asio::co_spawn(io, run(copool::DbPool(io.get_executor(), {.strict = true})), asio::detached);
  io.run();
}
