// With no argument: tellers move money between accounts while auditors check that none is lost.
// With a SQLite file: counts the rows of all its tables at once, and changes nothing.

#include <copool/copool.hpp>

#include <spdlog/fmt/fmt.h>

#include <unistd.h>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <chrono>
#include <random>

namespace asio = boost::asio;
namespace fs = std::filesystem;
using copool::Connection;
using copool::DbError;
using copool::DbPool;
using copool::Result;

namespace {

constexpr int accounts = 100;
constexpr int opening_balance = 50;
constexpr int callers = 32;
constexpr int calls_each = 250;

template <class T>
T must(Result<T> result) {
  if (!result) throw copool::SqlError(result.error());
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

/// Runs coroutines side by side on one event loop, and waits for them all.
void run_all(asio::io_context& io, std::vector<asio::awaitable<void>> tasks) {
  std::size_t running = tasks.size();
  for (auto& task : tasks) {
    asio::co_spawn(io, std::move(task), [&](std::exception_ptr error) {
      --running;
      if (error) std::rethrow_exception(error);
    });
  }
  io.restart();
  while (running > 0) io.run_one();
}

void run(asio::io_context& io, asio::awaitable<void> task) {
  std::vector<asio::awaitable<void>> tasks;
  tasks.push_back(std::move(task));
  run_all(io, std::move(tasks));
}

asio::awaitable<void> close(DbPool pool) { must(co_await pool.close()); }

asio::awaitable<void> open_bank(DbPool pool, fs::path file) {
  must(co_await pool.open(file));
  must(co_await pool.try_write([](Connection& db) {
    db.execute("CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance INTEGER NOT NULL)");
    for (int id = 0; id < accounts; ++id) {
      db.execute("INSERT INTO accounts VALUES (?, ?)", id, opening_balance);
    }
  }));
}

asio::awaitable<void> teller(DbPool pool, unsigned seed, int& refused) {
  std::mt19937 random(seed);
  for (int i = 0; i < calls_each; ++i) {
    const auto from = random() % accounts;
    const auto to = random() % accounts;
    const auto amount = random() % 40;
    const Result<void> moved = co_await pool.try_write([&](Connection& db) -> Result<void> {
      db.execute("UPDATE accounts SET balance = balance + ? WHERE id = ?", amount, to);
      const int left = db.query_one<int>(
          "UPDATE accounts SET balance = balance - ? WHERE id = ? RETURNING balance", amount, from);
      // Returning an error rolls both updates back.
      if (left < 0) return std::unexpected(DbError(DbError::Other, "not enough money"));
      return {};
    });
    if (!moved && moved.error().kind() == DbError::Other) {
      ++refused;
    } else {
      must(moved);
    }
  }
}

asio::awaitable<void> auditor(DbPool pool, int& wrong) {
  for (int i = 0; i < calls_each; ++i) {
    const int total = must(co_await pool.try_read(
        [](Connection& db) { return db.query_one<int>("SELECT sum(balance) FROM accounts"); }));
    if (total != accounts * opening_balance) ++wrong;
  }
}

int run_bank(const fs::path& file) {
  int refused = 0;
  int wrong = 0;
  asio::io_context io;
  // On a file system that has no WAL, reads wait for a write instead of getting Busy.
  const DbPool pool(io.get_executor(), {.read_gate = copool::ReadGate::Wait, .strict = true});
  run(io, open_bank(pool, file));

  std::vector<asio::awaitable<void>> tasks;
  for (unsigned i = 0; i < callers; ++i) {
    tasks.push_back(teller(pool, i, refused));
    tasks.push_back(auditor(pool, wrong));
  }
  const auto start = std::chrono::steady_clock::now();
  run_all(io, std::move(tasks));
  const std::chrono::duration<double> took = std::chrono::steady_clock::now() - start;

  const copool::DbPoolMetrics metrics = pool.metrics();
  fmt::print("{0} tellers and {0} auditors shared one event loop for {1:.2f} s, in {2} mode.\n",
             callers, took.count(),
             pool.journal_mode() == copool::JournalMode::Wal ? "WAL" : "DELETE");
  fmt::print("  transfers: {} committed to disk, {} rolled back for lack of money\n",
             callers * calls_each - refused, refused);
  fmt::print("  audits:    {} on {} readers, {} with a wrong total\n",
             metrics.readers.total_checkouts, metrics.readers.total, wrong);
  if (metrics.syncs > 0) fmt::print("  syncs:     {}, shared among the commits\n", metrics.syncs);
  run(io, close(pool));
  return wrong == 0 ? 0 : 1;
}

struct Table {
  std::string name;
  std::string quoted;
};

asio::awaitable<void> list_tables(DbPool pool, fs::path file, std::vector<Table>& tables) {
  must(co_await pool.open(file));
  tables = must(co_await pool.try_read([](Connection& db) {
    return db.query_all<Table>(
        R"(SELECT name, printf('"%w"', name) FROM sqlite_schema WHERE type = 'table' ORDER BY 1)");
  }));
}

asio::awaitable<void> count_rows(DbPool pool, Table table, Result<std::int64_t>& count) {
  count = co_await pool.try_read([&](Connection& db) {
    return db.query_one<std::int64_t>("SELECT count(*) FROM " + table.quoted);
  });
}

int count_tables(const fs::path& file) {
  std::vector<Table> tables;
  std::vector<Result<std::int64_t>> counts;
  asio::io_context io;
  const DbPool pool(io.get_executor(), {.checkout_timeout = copool::no_timeout,
                                        .run_timeout = copool::no_timeout,
                                        .read_only = true});
  run(io, list_tables(pool, file, tables));

  counts.resize(tables.size());
  std::vector<asio::awaitable<void>> tasks;
  tasks.reserve(tables.size());
  for (std::size_t i = 0; i < tables.size(); ++i) {
    tasks.push_back(count_rows(pool, tables[i], counts[i]));
  }
  run_all(io, std::move(tasks));
  run(io, close(pool));

  int status = 0;
  fmt::print("{} has {} table(s).\n", file.native(), tables.size());
  for (std::size_t i = 0; i < tables.size(); ++i) {
    if (counts[i]) {
      fmt::print("{:>12}  {}\n", *counts[i], tables[i].name);
    } else {
      fmt::print("{:>12}  {}: {}\n", "?", tables[i].name, counts[i].error());
      status = 1;
    }
  }
  return status;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc > 2 || (argc == 2 && argv[1] == std::string_view("--help"))) {
    fmt::print(stderr, "Usage: ./dev demo [FILE]\n");
    return 2;
  }
  const fs::path scratch = fs::temp_directory_path() / fmt::format("copool-demo-{}.db", ::getpid());
  int status = 1;
  try {
    status = argc == 2 ? count_tables(argv[1]) : run_bank(scratch);
  } catch (const copool::SqlError& failure) {
    fmt::print(stderr, "{}\n", failure.error());
  }
  fs::remove(scratch);
  return status;
}
