// Takes a snapshot, and then brings back one row of it, and all of it.
#include "example.hpp"

using copool::Connection;

asio::awaitable<void> example(fs::path folder) {
  auto executor = co_await asio::this_coro::executor;
  copool::DbPool pool(executor);
  must(co_await pool.open(folder / "app.db"));
  must(co_await pool.try_write([](Connection& db) {
    db.execute_script(
        "CREATE TABLE notes(id INTEGER PRIMARY KEY, body TEXT);"
        "INSERT INTO notes(body) VALUES ('milk'), ('eggs'), ('tea')");
  }));
  auto count = [](Connection& db) { return db.query_one<int>("SELECT count(*) FROM notes"); };

  copool::SnapshotStore store(pool, folder / "snapshots");
  must(co_await store.open());
  auto show = [](copool::Progress p) { std::cout << p.done << " of " << p.total << " pages\n"; };
  const auto taken = must(co_await store.create("before the clean-up", {.progress = show}));

  must(co_await pool.try_write([](Connection& db) { db.execute("DELETE FROM notes"); }));

  must(co_await store.restore_with(taken.id, [](Connection& snapshot, Connection& live) {
    const auto body = snapshot.query_one<std::string>("SELECT body FROM notes WHERE id = 2");
    live.execute("INSERT INTO notes VALUES (2, ?)", body);
  }));
  expect(must(co_await pool.try_read(count)) == 1, "one note is back");

  must(co_await store.restore(taken.id));
  expect(must(co_await pool.try_read(count)) == 3, "all three are back");

  must(co_await store.prune(7));
  must(co_await pool.close());
}

int main() { return run_in_temp_folder(example); }
