// Takes a backup, finds the database ruined at the next start, and recovers.
#include "example.hpp"

#include <fstream>

asio::awaitable<void> example(fs::path folder) {
  const fs::path file = folder / "app.db";
  const fs::path backup = folder / "backup.db";
  auto executor = co_await asio::this_coro::executor;
  copool::DbPool pool(executor);
  pool.set_corruption_callback([](bool corrupt) { std::cout << (corrupt ? "down\n" : "up\n"); });

  must(co_await pool.open(file));
  must(co_await pool.try_write([](copool::Connection& db) {
    db.execute_script("CREATE TABLE notes(body TEXT); INSERT INTO notes VALUES ('keep me')");
  }));
  must(co_await pool.backup_to(backup));
  must(co_await pool.close());

  std::ofstream(file) << "Something else has written over the database.";

  auto opened = co_await pool.open(file);
  if (!opened && opened.error().kind() == copool::DbError::Corrupt) {
    opened = co_await pool.replace_with_file(backup);  // the damaged file is kept beside it
  }
  must(opened);

  const auto note = must(co_await pool.try_read(
      [](copool::Connection& db) { return db.query_one<std::string>("SELECT body FROM notes"); }));
  expect(note == "keep me" && !pool.is_corrupt(), "the note is back");
  must(co_await pool.close());
}

int main() { return run_in_temp_folder(example); }
