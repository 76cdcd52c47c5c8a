// Looks after a database file: migrates it, recovers it from a backup, and restores a snapshot.
#include "example.hpp"

#include <fstream>

using copool::Connection;

void add_domains(Connection& db) {
  db.execute("ALTER TABLE users ADD COLUMN domain TEXT");
  for (const auto& email : db.query_all<std::string>("SELECT email FROM users")) {
    db.execute("UPDATE users SET domain = ? WHERE email = ?", email.substr(email.find('@') + 1),
               email);
  }
}

/// Brings a schema up to date at open, with one step in SQL and one in C++.
asio::awaitable<void> migrate(fs::path file) {
  auto executor = co_await asio::this_coro::executor;
  copool::DbPoolOptions options;
  options.migrations = {
      {1, "users", R"(CREATE TABLE users(email TEXT PRIMARY KEY);
                      INSERT INTO users VALUES ('admin@example.org'))"},
      {2, "domains", add_domains},
  };
  options.strict = true;
  copool::DbPool pool(executor, options);
  must(co_await pool.open(file));

  const auto domain = must(co_await pool.try_read(
      [](Connection& db) { return db.query_one<std::string>("SELECT domain FROM users"); }));
  expect(domain == "example.org", "both steps have run");
  must(co_await pool.close());

  options.migrations.pop_back();
  copool::DbPool older_program(executor, options);
  const auto opened = co_await older_program.open(file);
  expect(!opened, "an older program is refused");
  std::cout << opened.error().message() << '\n';
}

/// Adopts a database that has had the first file of a folder, and applies the second.
asio::awaitable<void> adopt(fs::path file, fs::path schema_folder) {
  auto executor = co_await asio::this_coro::executor;
  copool::DbPool by_hand(executor, {.strict = true});
  must(co_await by_hand.open(file));
  must(co_await by_hand.try_write([](Connection& db) {
    db.execute("CREATE TABLE books(id INTEGER PRIMARY KEY, title TEXT NOT NULL)");
  }));
  must(co_await by_hand.close());

  copool::DbPoolOptions options{.strict = true};
  const auto loaded = copool::load_migrations(schema_folder);
  if (!loaded) throw copool::SqlError(loaded.error());
  options.migrations = *loaded;
  options.migration_rules = {.baseline = 1};
  copool::DbPool adopting(executor, options);
  must(co_await adopting.open(file));
  must(co_await adopting.close());

  options.migrations = copool::embedded_migrations();
  copool::DbPool pool(executor, options);
  must(co_await pool.open(file));
  const auto dated = must(co_await pool.try_read(
      [](Connection& db) { return db.query_one<int>("SELECT count(year) FROM books"); }));
  expect(dated == 0, "the books have a column for their year");
  must(co_await pool.close());
}

/// Takes a backup, finds the database ruined at the next start, and recovers.
asio::awaitable<void> recover(fs::path file, fs::path backup) {
  auto executor = co_await asio::this_coro::executor;
  copool::DbPool pool(executor, {.strict = true});
  pool.set_corruption_callback([](bool corrupt) { std::cout << (corrupt ? "down\n" : "up\n"); });

  must(co_await pool.open(file));
  must(co_await pool.try_write([](Connection& db) {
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
      [](Connection& db) { return db.query_one<std::string>("SELECT body FROM notes"); }));
  expect(note == "keep me" && !pool.is_corrupt(), "the note is back");
  must(co_await pool.close());
}

/// Takes a snapshot, and then brings back one row of it, and all of it.
asio::awaitable<void> restore(fs::path folder) {
  auto executor = co_await asio::this_coro::executor;
  copool::DbPool pool(executor, {.strict = true});
  must(co_await pool.open(folder / "shopping.db"));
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

asio::awaitable<void> example(fs::path folder) {
  co_await migrate(folder / "users.db");
  co_await adopt(folder / "books.db", SCHEMA);
  co_await recover(folder / "notes.db", folder / "backup.db");
  co_await restore(folder);
}

int main() { return run_in_temp_folder(example); }
