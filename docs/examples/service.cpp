// The code of the guides to calls, errors, awaiting, streaming, testing and the native handle, with
// checks of what it does.

#include "example.hpp"

#include <algorithm>
#include <boost/asio/local/connect_pair.hpp>
#include <boost/asio/local/stream_protocol.hpp>
#include <boost/asio/read.hpp>
#include <boost/asio/write.hpp>

using namespace std::chrono_literals;
using copool::Connection;
using copool::DbError;
using copool::DbPool;
using copool::Result;
using Socket = asio::local::stream_protocol::socket;

struct Customer {
  std::int64_t id;
  std::string email;
  std::int64_t credit;
};

void with_tax(sqlite3_context* context, int /*count*/, sqlite3_value** arguments) {
  sqlite3_result_int64(context, sqlite3_value_int64(arguments[0]) * 120 / 100);
}

copool::DbPoolOptions service_options() {
  copool::DbPoolOptions options;
  options.strict = true;
  options.migrations = {{1, "shop", R"(
    CREATE TABLE customers(
      id INTEGER PRIMARY KEY,
      email TEXT NOT NULL UNIQUE,
      credit INTEGER NOT NULL DEFAULT 0 CONSTRAINT in_credit CHECK (credit >= 0));
    CREATE TABLE orders(
      id INTEGER PRIMARY KEY,
      customer INTEGER NOT NULL REFERENCES customers,
      total INTEGER NOT NULL,
      shipping INTEGER,
      version INTEGER NOT NULL DEFAULT 1);
    CREATE TABLE outbox(id INTEGER PRIMARY KEY AUTOINCREMENT, message TEXT NOT NULL))"}};
  options.on_connect = [](Connection& db, copool::Role) {
    const int code = sqlite3_create_function(db.native_handle(), "with_tax", 1, SQLITE_UTF8,
                                             nullptr, with_tax, nullptr, nullptr);
    if (code != SQLITE_OK) throw std::runtime_error(sqlite3_errstr(code));
  };
  return options;
}

// Calls

asio::awaitable<void> calls(DbPool pool) {
  const Result<std::int64_t> id = co_await pool.try_write(copool::query_one<std::int64_t>(
      "INSERT INTO customers(email) VALUES ($1) RETURNING id", "ada@example.org"));
  if (!id) throw copool::SqlError(id.error());

  const Result<std::int64_t> changed = co_await pool.try_write(
      copool::execute("UPDATE customers SET credit = $1 WHERE id = $2", 500, *id));

  const Result<std::optional<Customer>> ada = co_await pool.try_read(
      copool::query_optional<Customer>("SELECT * FROM customers WHERE id = $1", *id));
  expect(must(changed) == 1 && must(ada).value().credit == 500, "she has her credit");

  const Result<std::int64_t> order = co_await pool.try_write([&](Connection& db) {
    db.execute("UPDATE customers SET credit = credit - $1 WHERE id = $2", 100, *id);
    return db.query_one<std::int64_t>(
        "INSERT INTO orders(customer, total) VALUES ($1, $2) RETURNING id", *id, 100);
  });
  expect(must(order) == 1, "the order is stored");

  const Result<std::int64_t> sales =
      co_await pool.try_read(copool::query_one<std::int64_t>("SELECT sum(total) FROM orders"),
                             {.timeout = 2s, .checkout_timeout = 500ms});
  expect(must(sales) == 100, "the sales add up");
}

// Errors

int http_status(const DbError& error) {
  if (error.outcome_unknown()) return 500;  // a retry could apply the write twice
  switch (error.cause()) {
    case DbError::Cause::NoRows: return 404;
    case DbError::Cause::Unique:
    case DbError::Cause::ForeignKey: return 409;
    case DbError::Cause::NotNull:
    case DbError::Cause::Check: return 422;
    case DbError::Cause::Serialization: return 503;
    case DbError::Cause::Other: break;
  }
  const bool is_fault = error.kind() == DbError::Sql || error.kind() == DbError::Interact ||
                        error.kind() == DbError::Other;
  return is_fault ? 500 : 503;
}

asio::awaitable<std::string> register_customer(DbPool pool, std::string email, int credit) {
  const Result<std::int64_t> added = co_await pool.try_write(
      copool::execute("INSERT INTO customers(email, credit) VALUES ($1, $2)", email, credit));
  if (added) co_return "welcome";
  if (added.error().cause() == DbError::Cause::Unique) co_return "that address is taken";
  if (added.error().constraint() == "in_credit") co_return "the credit cannot be negative";
  co_return "something went wrong";
}

enum class Refusal : std::uint8_t { NoSuchCustomer, NoFunds };

std::expected<std::int64_t, Refusal> place_order(Connection& db, std::int64_t customer, int total) {
  const auto credit =
      db.query_optional<int>("SELECT credit FROM customers WHERE id = $1", customer);
  if (!credit) return std::unexpected(Refusal::NoSuchCustomer);
  const auto order = db.query_one<std::int64_t>(
      "INSERT INTO orders(customer, total) VALUES ($1, $2) RETURNING id", customer, total);
  if (*credit < total) return std::unexpected(Refusal::NoFunds);  // this undoes the INSERT
  db.execute("UPDATE customers SET credit = credit - $1 WHERE id = $2", total, customer);
  return order;
}

asio::awaitable<int> handle_order(DbPool pool, std::int64_t customer, int total) {
  const Result<std::expected<std::int64_t, Refusal>> placed =
      co_await pool.try_write([&](Connection& db) { return place_order(db, customer, total); });
  if (!placed) co_return http_status(placed.error());  // the database failed
  if (!*placed) co_return placed->error() == Refusal::NoFunds ? 402 : 404;
  co_return 201;
}

asio::awaitable<void> errors(DbPool pool) {
  const std::string taken = co_await register_customer(pool, "ada@example.org", 0);
  const std::string negative = co_await register_customer(pool, "grace@example.org", -1);
  expect(taken == "that address is taken", "a unique constraint is recognised");
  expect(negative == "the credit cannot be negative", "a check is recognised by its name");

  const int refused = co_await handle_order(pool, 1, 9000);
  const int accepted = co_await handle_order(pool, 1, 50);
  const Result<std::int64_t> orders =
      co_await pool.try_read(copool::query_one<std::int64_t>("SELECT count(*) FROM orders"));
  expect(refused == 402 && accepted == 201 && orders == 2, "the refused order was rolled back");

  const Result<std::int64_t> absent =
      co_await pool.try_read(copool::query_one<std::int64_t>("SELECT id FROM orders WHERE false"));
  const Result<std::int64_t> orphan =
      co_await pool.try_write(copool::execute("INSERT INTO orders(customer, total) VALUES (9, 1)"));
  expect(!absent && http_status(absent.error()) == 404, "a missing row is 404");
  expect(!orphan && http_status(orphan.error()) == 409, "a missing parent is 409");
}

// Awaiting in the middle

/// Stands for a remote service. While it is asked about a total of 100, the order is changed.
asio::awaitable<int> ask_the_carrier(DbPool pool, int total) {
  must(co_await pool.try_write(
      copool::execute("UPDATE orders SET total = 200, version = version + 1 WHERE total = 100")));
  co_return total / 10;
}

asio::awaitable<Result<void>> add_shipping(DbPool pool, std::int64_t id) {
  struct Order {
    int total;
    int version;
  };
  for (int attempt = 0; attempt < 5; ++attempt) {
    const Result<Order> order = co_await pool.try_read(
        copool::query_one<Order>("SELECT total, version FROM orders WHERE id = $1", id),
        {.from_primary = true});
    if (!order) co_return std::unexpected(order.error());

    const int price = co_await ask_the_carrier(pool, order->total);  // no connection is held

    const Result<std::int64_t> changed = co_await pool.try_write(copool::execute(
        "UPDATE orders SET shipping = $1, version = version + 1 WHERE id = $2 AND version = $3",
        price, id, order->version));
    if (!changed) co_return std::unexpected(changed.error());
    if (*changed == 1) co_return Result<void>();
  }
  co_return std::unexpected(DbError(DbError::Busy, "the order keeps changing"));
}

void cancel_order(Connection& db, std::int64_t id) {
  db.execute("DELETE FROM orders WHERE id = $1", id);
  db.execute("INSERT INTO outbox(message) VALUES ($1)", "cancelled order " + std::to_string(id));
}

/// Stands for a mail server or a message broker.
struct Mailer {
  asio::awaitable<void> send(std::int64_t id, std::string message) {
    sent.push_back(std::to_string(id) + ": " + message);
    co_return;
  }
  std::vector<std::string> sent;
};

asio::awaitable<Result<void>> send_outbox(DbPool pool, Mailer& mailer) {
  struct Letter {
    std::int64_t id;
    std::string message;
  };
  while (true) {
    const Result<std::optional<Letter>> next = co_await pool.try_read(
        copool::query_optional<Letter>("SELECT id, message FROM outbox ORDER BY id LIMIT 1"),
        {.from_primary = true});
    if (!next) co_return std::unexpected(next.error());
    if (!*next) co_return Result<void>();

    const Letter& letter = **next;
    co_await mailer.send(letter.id, letter.message);
    const Result<std::int64_t> deleted =
        co_await pool.try_write(copool::execute("DELETE FROM outbox WHERE id = $1", letter.id));
    if (!deleted) co_return std::unexpected(deleted.error());
  }
}

asio::awaitable<void> awaiting(DbPool pool) {
  must(co_await add_shipping(pool, 1));
  const Result<std::int64_t> shipping = co_await pool.try_read(
      copool::query_one<std::int64_t>("SELECT shipping FROM orders WHERE id = 1"));
  expect(shipping == 20, "the price is for the changed order");

  must(co_await pool.try_write([](Connection& db) { cancel_order(db, 2); }));
  Mailer mailer;
  must(co_await send_outbox(pool, mailer));
  expect(mailer.sent.size() == 1 && mailer.sent[0] == "1: cancelled order 2", "it was sent once");
}

// Streaming

struct Sale {
  std::int64_t id;
  std::int64_t total;
};

asio::awaitable<Result<void>> send_csv(DbPool pool, Socket& client, std::int64_t customer) {
  const copool::RowStream<Sale> rows =
      pool.stream<Sale>("SELECT id, total FROM orders WHERE customer = $1 ORDER BY id", customer);
  while (true) {
    const Result<std::vector<Sale>> chunk = co_await rows.next();
    if (!chunk) co_return std::unexpected(chunk.error());
    if (chunk->empty()) co_return Result<void>();

    std::string text;
    for (const Sale& sale : *chunk) {
      text += std::to_string(sale.id) + ',' + std::to_string(sale.total) + '\n';
    }
    co_await asio::async_write(client, asio::buffer(text), asio::use_awaitable);
  }
}

asio::awaitable<void> streaming(DbPool pool) {
  must(co_await pool.try_write([](Connection& db) {
    db.execute_many("INSERT INTO orders(customer, total) VALUES (1, $1)", std::vector(2499, 7));
  }));
  Socket server(pool.get_executor());
  Socket client(pool.get_executor());
  asio::local::connect_pair(server, client);
  must(co_await send_csv(pool, server, 1));  // it fits in the socket's buffer

  std::string csv(client.available(), ' ');
  asio::read(client, asio::buffer(csv));
  expect(std::ranges::count(csv, '\n') == 2500 && csv.starts_with("1,200\n"), "every row arrived");
}

// The native handle

/// Stands for existing code that uses SQLite's C API.
int clear_old_orders(sqlite3* db) {
  return sqlite3_exec(db, "DELETE FROM orders WHERE total = 7", nullptr, nullptr, nullptr);
}

asio::awaitable<void> native_handle(DbPool pool) {
  const Result<void> cleared = co_await pool.try_write([](Connection& db) {
    sqlite3* const handle = db.native_handle();
    if (clear_old_orders(handle) != SQLITE_OK) throw std::runtime_error(sqlite3_errmsg(handle));
    db.execute("INSERT INTO outbox(message) VALUES ('old orders were cleared')");
  });
  must(cleared);
  const Result<std::int64_t> taxed = co_await pool.try_read(
      copool::query_one<std::int64_t>("SELECT with_tax(sum(total)) FROM orders"));
  expect(taxed == 240, "the C API has deleted rows and added a function");
}

// Unit tests

void test_that_an_order_needs_credit() {
  const copool::BlockingDb db(":memory:", service_options());
  must(db.try_write(copool::execute("INSERT INTO customers VALUES (1, 'ada@example.org', 10)")));

  const auto placed = must(db.try_write([](Connection& c) { return place_order(c, 1, 25); }));

  expect(!placed && placed.error() == Refusal::NoFunds, "the order is refused");
  const int orders = must(db.try_read(copool::query_one<int>("SELECT count(*) FROM orders")));
  expect(orders == 0, "no order is stored");
}

asio::awaitable<void> example(fs::path folder) {
  const auto executor = co_await asio::this_coro::executor;
  const DbPool pool(executor, service_options());
  must(co_await pool.open(folder / "shop.db"));
  co_await calls(pool);
  co_await errors(pool);
  co_await awaiting(pool);
  co_await streaming(pool);
  co_await native_handle(pool);
  must(co_await pool.close());
}

int main() try {
  test_that_an_order_needs_credit();
  return run_in_temp_folder(example);
} catch (const std::exception& failure) {
  std::cerr << failure.what() << '\n';
  return EXIT_FAILURE;
}
