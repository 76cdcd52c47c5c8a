#include "sqlite/db_test.hpp"

#include <cstdlib>

namespace copool::test {
namespace {

// Conan Center's SQLite takes no file name for a URI unless asked to. This makes any behave so.
[[maybe_unused]] const bool without_uris =
    // NOLINTNEXTLINE(concurrency-mt-unsafe): it is read before main
    std::getenv("COPOOL_TEST_WITHOUT_URIS") != nullptr &&
    sqlite3_config(SQLITE_CONFIG_URI, 0) == SQLITE_OK;

}  // namespace

Outsider::Outsider(const std::filesystem::path& file) {
  sqlite3_open(file.c_str(), &db_);
  sqlite3_busy_timeout(db_, 2000);
}

std::string Outsider::run(const std::string& sql) {
  std::string values;
  const auto append = [](void* to, int count, char** row, char**) {
    auto& text = *static_cast<std::string*>(to);
    for (int i = 0; i < count; ++i) {
      text.append(text.empty() ? "" : ",").append(row[i] != nullptr ? row[i] : "NULL");
    }
    return 0;
  };
  if (sqlite3_exec(db_, sql.c_str(), append, &values, nullptr) != SQLITE_OK) {
    throw std::runtime_error(std::string(sqlite3_errmsg(db_)) + " in " + sql);
  }
  return values;
}

Result<void> DbTest::try_open(const std::filesystem::path& path) {
  value(await(pool.close()));
  pool = DbPool(io.get_executor(), options);
  return await(pool.open(path));
}

void DbTest::open() {
  value(try_open(file));
  value(write(sql("CREATE TABLE IF NOT EXISTS t(x)")));
}

Task<Result<void>> DbTest::start_read(const Closure& f, CallOptions call, Where at) {
  return start(pool.try_read(f, call, at));
}

Task<Result<void>> DbTest::start_write(const Closure& f, CallOptions call, Where at) {
  return start(pool.try_write(f, call, at));
}

Task<Result<void>> DbTest::start_batched(const Closure& f, CallOptions call) {
  return start(pool.try_write_batched(f, call));
}

Task<Result<void>> DbTest::hold_reader(Hold& hold, CallOptions call) {
  auto task = start_read(
      [&](Connection& db) {
        db.execute("SELECT * FROM sqlite_schema");
        hold.here();
      },
      call);
  run_until([&] { return hold.reached.is_open() || task.done(); });
  return task;
}

Task<Result<void>> DbTest::hold_writer(Hold& hold, CallOptions call) {
  auto task = start_write([&](Connection&) { hold.here(); }, call);
  run_until([&] { return hold.reached.is_open() || task.done(); });
  return task;
}

DbTest::Closure DbTest::sql(std::string_view script) {
  return [text = std::string(script)](Connection& db) { db.execute_script(text); };
}

DbTest::Closure DbTest::insert(int x) {
  return [x](Connection& db) { db.execute("INSERT INTO t(x) VALUES (?)", x); };
}

std::size_t DbTest::logged(std::string_view text) const {
  const std::string all = log.text();
  std::size_t count = 0;
  for (auto at = all.find(text); at != std::string::npos; at = all.find(text, at + 1)) ++count;
  return count;
}

std::string DbTest::with_numbers(int count) {
  return fmt::format("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {}) ",
                     count);
}

std::string DbTest::ask(const std::string& query) {
  std::string answer;
  value(read([&](Connection& db) {
    answer = db.query_one<std::string>("SELECT CAST((" + query + ") AS TEXT)");
  }));
  return answer;
}

}  // namespace copool::test
