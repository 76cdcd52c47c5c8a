// Brings a schema up to date at open, with one step in SQL and one in C++.
#include "example.hpp"

void add_domains(copool::Connection& db) {
  db.execute("ALTER TABLE users ADD COLUMN domain TEXT");
  for (const auto& email : db.query_all<std::string>("SELECT email FROM users")) {
    db.execute("UPDATE users SET domain = ? WHERE email = ?", email.substr(email.find('@') + 1),
               email);
  }
}

asio::awaitable<void> example(fs::path folder) {
  auto executor = co_await asio::this_coro::executor;
  copool::DbPoolOptions options;
  options.migrations = {
      {1, "users", R"(CREATE TABLE users(email TEXT PRIMARY KEY);
                      INSERT INTO users VALUES ('admin@example.org'))"},
      {2, "domains", add_domains},
  };
  copool::DbPool pool(executor, options);
  must(co_await pool.open(folder / "app.db"));

  const auto domain = must(co_await pool.try_read([](copool::Connection& db) {
    return db.query_one<std::string>("SELECT domain FROM users");
  }));
  expect(domain == "example.org", "both steps have run");
  must(co_await pool.close());

  options.migrations.pop_back();
  copool::DbPool older_program(executor, options);
  const auto opened = co_await older_program.open(folder / "app.db");
  expect(!opened, "an older program is refused");
  std::cout << opened.error().message() << '\n';
}

int main() { return run_in_temp_folder(example); }
