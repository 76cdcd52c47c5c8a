// The snippets of the manual that belong to no other example, with checks of what they do.
#include "example.hpp"

using copool::Connection;
using copool::Result;

struct Money {
  std::int64_t cents;
};

template <>
struct copool::ValueTraits<Money> {
  using Stored = std::int64_t;
  static Stored to_sql(const Money& money) { return money.cents; }
  static Money from_sql(Stored cents) { return {cents}; }
};

struct User {
  std::string name;
  Money credit;
  std::optional<std::string> email;
};

int count_users(Connection& db) { return db.query_one<int>("SELECT count(*) FROM users"); }

void add_user(Connection& db, std::string_view name) {
  db.execute("INSERT INTO users(name) VALUES ($1)", name);
}

void bind_parameters(Connection& db) {
  db.execute("INSERT INTO users(name, email) VALUES ($1, $2)", "Ada", std::nullopt);
  db.execute("UPDATE users SET credit = :credit WHERE name = :name", copool::named("name", "Ada"),
             copool::named("credit", Money{500}));
}

void read_rows(Connection& db) {
  const auto total = db.query_one<int>("SELECT count(*) FROM users");
  const auto ada =
      db.query_optional<User>("SELECT name, credit, email FROM users WHERE name = $1", "Ada");
  const auto names = db.query_all<std::tuple<int, std::string>>("SELECT rowid, name FROM users");
  expect(total == 1 && names.size() == 1, "there is one user");
  expect(ada && ada->credit.cents == 500 && !ada->email, "she has credit and no email");

  std::int64_t owed = 0;
  for (const Money& credit : db.query<Money>("SELECT credit FROM users")) owed += credit.cents;
  expect(owed == 500, "the rows add up");
}

void welcome(Connection& db, std::string_view name) {
  try {
    db.savepoint([&] {
      db.execute("INSERT INTO outbox VALUES ('Welcome, ' || $1)", name);
      db.execute("INSERT INTO users(name) VALUES ($1)", name);
    });
  } catch (const copool::SqlError& failure) {
    // The name is taken. The greeting is undone, and the transaction goes on.
    if (failure.cause() != copool::DbError::Cause::Unique) throw;
  }
}

asio::awaitable<void> queries(copool::DbPool pool) {
  must(co_await pool.try_write(bind_parameters));
  must(co_await pool.try_read(read_rows));
  const int greetings = must(co_await pool.try_write([](Connection& db) {
    welcome(db, "Ada");
    welcome(db, "Grace");
    return db.query_one<int>("SELECT count(*) FROM outbox");
  }));
  expect(greetings == 1, "only the new user is greeted");
}

asio::awaitable<void> rebuild_a_parent_table(copool::DbPool pool) {
  const auto rebuild = [](Connection& db) {
    db.execute_script(R"(
      PRAGMA foreign_keys = OFF;
      BEGIN;
      CREATE TABLE new_outbox(message TEXT NOT NULL);
      INSERT INTO new_outbox SELECT message FROM outbox;
      DROP TABLE outbox;
      ALTER TABLE new_outbox RENAME TO outbox;
      COMMIT)");
  };
  const Result<void> rebuilt = co_await pool.try_write(rebuild, {.transaction = false});
  must(rebuilt);
}

asio::awaitable<void> calls(copool::DbPool pool) {
  const auto vacuum = [](Connection& db) { db.execute("VACUUM"); };
  const Result<void> shrunk =
      co_await pool.try_write(vacuum, {.timeout = copool::no_timeout, .transaction = false});
  must(shrunk);

  pool.async_write(copool::execute("INSERT INTO users(name) VALUES ($1)", "Alan"),
                   [](const Result<std::int64_t>& added) {
                     if (!added) std::cerr << added.error() << '\n';
                   });
  // Writes start in arrival order, so this one sees it.
  const int users = must(co_await pool.try_write(count_users));
  expect(users == 3, "the write with a callback has run");

  const int store = must(co_await pool.try_read(
      [](Connection& db) { return db.query_one<int>("PRAGMA temp_store"); }));
  expect(store == 2, "a reader has the pragma from on_connect");
}

asio::awaitable<void> closures_for_gcc_12(copool::DbPool pool) {
  std::string name = "Barbara";
  // Capture by reference.
  const Result<void> first = co_await pool.try_write([&](Connection& db) { add_user(db, name); });

  // Or name the closure. The pool copies it.
  const auto owning = [own = std::string("Edsger")](Connection& db) { add_user(db, own); };
  const Result<void> second = co_await pool.try_write(owning);

  // Or, if it cannot be copied, name it and pass a reference.
  auto move_only = [own = std::make_unique<std::string>("Tony")](Connection& db) {
    add_user(db, *own);
  };
  const Result<void> third = co_await pool.try_write(std::ref(move_only));
  expect(first && second && third, "all three forms work");
}

asio::awaitable<void> cache(copool::DbPool pool) {
  const auto load = [](Connection& db, const std::string& name) {
    return db.query_optional<Money>("SELECT credit FROM users WHERE name = $1", name);
  };
  const copool::ReadCache<std::string, std::optional<Money>> credits(pool, load, {.capacity = 500});

  const Result<std::optional<Money>> credit = co_await credits.get("Ada");
  expect(must(credit).value().cents == 500, "the cache has loaded her credit");
  must(co_await credits.get("Ada"));
  expect(credits.metrics().queries == 1, "the second lookup ran no query");

  must(co_await pool.try_write([](Connection& db) { db.execute("UPDATE users SET credit = 0"); }));
  const std::optional<Money> spent = must(co_await credits.get("Ada"));
  expect(spent && spent->cents == 0, "the write has dropped the entry");
}

asio::awaitable<void> follow_changes(copool::DbPool pool) {
  const copool::Subscription subscription = pool.subscribe({"users", "outbox"});
  must(co_await pool.try_write([](Connection& db) { db.execute("DELETE FROM outbox"); }));

  const Result<copool::Changes> changes = co_await subscription.next();
  if (changes && changes->contains("outbox")) std::cout << "the outbox has changed\n";
  expect(must(changes).contains("outbox"), "the subscription has seen the commit");
}

asio::awaitable<void> measure_a_route(copool::DbPool pool) {
  copool::RequestScope scope("GET /users");
  const Result<int> users = co_await pool.try_read(count_users, {.scope = &scope});
  must(users);

  std::cout << copool::Registry::table(10);  // with the headroom for ten requests at once
  expect(copool::Registry::routes(10).at(0).headroom == -7, "three readers are seven short of ten");
}

asio::awaitable<void> example(fs::path folder) {
  const auto executor = co_await asio::this_coro::executor;
  copool::DbPoolOptions options;
  options.strict = true;
  options.on_connect = [](Connection& db, copool::Role) {
    db.execute_script("PRAGMA temp_store = MEMORY");
  };
  copool::DbPool pool(executor, options);

  must(co_await pool.open(folder / "app.db"));
  must(co_await pool.try_write([](Connection& db) {
    db.execute_script(
        "CREATE TABLE users(name TEXT UNIQUE, credit INTEGER NOT NULL DEFAULT 0, email TEXT);"
        "CREATE TABLE outbox(message TEXT)");
  }));
  co_await queries(pool);
  co_await rebuild_a_parent_table(pool);
  co_await calls(pool);
  co_await closures_for_gcc_12(pool);
  co_await cache(pool);
  co_await follow_changes(pool);
  co_await measure_a_route(pool);
  must(co_await pool.close());
}

int main() { return run_in_temp_folder(example); }
