// The code of docs/monitoring.md. It turns `on_call` into spans that follow OpenTelemetry's
// conventions for database clients. `Span` stands for the span of your tracing library.

#include "example.hpp"

#include <map>

namespace {

struct Span {
  std::string name;
  std::chrono::system_clock::time_point start;
  std::chrono::system_clock::time_point end;
  std::map<std::string, std::string> attributes = {};
};

Span to_span(const copool::CallEvent& call) {
  // A call may run many statements, so its operation is the read or the write as a whole.
  const std::string operation = call.kind == copool::CallEvent::Kind::Read ? "read" : "write";
  const auto now = std::chrono::system_clock::now();
  Span span{.name = operation + ' ' + std::string(call.pool),
            .start = now - call.run_time - call.wait_time,
            .end = now};
  span.attributes["db.system.name"] = "sqlite";
  span.attributes["db.namespace"] = call.pool;
  span.attributes["db.operation.name"] = operation;
  span.attributes["code.file.path"] = call.where.file_name();
  span.attributes["code.line.number"] = std::to_string(call.where.line());
  if (!call.sql.empty()) span.attributes["db.query.text"] = call.sql;
  if (call.error != nullptr) {
    span.attributes["error.type"] = to_string(call.error->kind());
    if (const int code = call.error->sqlite_code(); code != 0) {
      span.attributes["db.response.status_code"] = std::to_string(code);
    }
  }
  return span;
}

asio::awaitable<void> example(fs::path folder) {
  std::vector<Span> spans;
  copool::DbPoolOptions options{.name = "shop", .strict = true};
  options.migrations = {{1, "orders", "CREATE TABLE orders(id INTEGER PRIMARY KEY, customer)"}};
  options.on_call = [&](const copool::CallEvent& call) { spans.push_back(to_span(call)); };
  options.full_scan_limit = 100;
  const copool::DbPool pool(co_await asio::this_coro::executor, options);
  must(co_await pool.open(folder / "shop.db"));

  const auto add_orders = [](copool::Connection& db) {
    db.execute_many("INSERT INTO orders(customer) VALUES ($1)", std::vector(500, 7));
  };
  must(co_await pool.try_write(add_orders));

  const auto count = copool::query_one<int>("SELECT count(*) FROM orders WHERE customer = $1", 7);
  const copool::Result<int> scanned = co_await pool.try_read(count);
  expect(!scanned, "a query without an index fails");
  std::cout << scanned.error() << '\n';
  const copool::Result<int> allowed = co_await pool.try_read(count, {.allow_full_scan = true});
  expect(must(allowed) == 500, "allow_full_scan exempts one call");

  for (const copool::StatementStats& statement : pool.statements()) {
    const std::chrono::duration<double, std::milli> total = statement.total_time;
    std::cout << total.count() << " ms in " << statement.calls << " runs: " << statement.sql
              << '\n';
  }
  std::cout << copool::Registry::table();

  for (const Span& span : spans) {
    std::cout << span.name << '\n';
    for (const auto& [key, value] : span.attributes)
      std::cout << "  " << key << '=' << value << '\n';
  }
  expect(spans.size() == 3 && spans[0].name == "write shop", "each call has a span");
  expect(spans[1].attributes["error.type"] == "Sql", "a failed call's span has the error's kind");
  must(co_await pool.close());
}

}  // namespace

int main() { return run_in_temp_folder(example); }
