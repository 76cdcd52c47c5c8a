// The code of docs/streaming.md and docs/testing.md.

#include "example.hpp"

namespace {

struct Reading {
  std::int64_t id;
  double value;
};

copool::DbPoolOptions service_options() {
  return {.migrations = {{1, "readings", "CREATE TABLE readings(id INTEGER PRIMARY KEY, value)"}},
          .strict = true};
}

std::int64_t add_readings(copool::Connection& db, int count) {
  return db.execute_many("INSERT INTO readings(value) VALUES ($1)",
                         std::vector<double>(static_cast<std::size_t>(count), 0.5));
}

void test_without_a_loop() {
  const copool::BlockingDb db(":memory:", service_options());
  const copool::Result<std::int64_t> added =
      db.try_write([](copool::Connection& connection) { return add_readings(connection, 3); });
  expect(must(added) == 3, "a BlockingDb needs no event loop");
}

asio::awaitable<void> example(fs::path folder) {
  const auto executor = co_await asio::this_coro::executor;
  const copool::DbPool pool(executor, service_options());
  must(co_await pool.open(folder / "app.db"));
  must(co_await pool.try_write([](copool::Connection& db) { add_readings(db, 5000); }));

  double total = 0;
  const auto rows = pool.stream<Reading>("SELECT id, value FROM readings WHERE id > $1", 1000);
  while (true) {
    const copool::Result<std::vector<Reading>> chunk = co_await rows.next();
    if (!chunk) throw copool::SqlError(chunk.error());
    if (chunk->empty()) break;
    for (const Reading& reading : *chunk) total += reading.value;  // or await a write to a socket
  }
  expect(total == 2000, "the stream returned every row");
  must(co_await pool.close());
}

}  // namespace

int main() try {
  test_without_a_loop();
  return run_in_temp_folder(example);
} catch (const std::exception& failure) {
  std::cerr << failure.what() << '\n';
  return EXIT_FAILURE;
}
