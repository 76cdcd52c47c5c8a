#pragma once

// Times execute_many beside a C loop and a loop of execute, and ByName beside a positional row.

#include "copy.hpp"
#include "sqlite.hpp"

#include <copool/sqlite/db_pool.hpp>

namespace bench {

inline constexpr std::string_view insert_reading = "INSERT INTO readings VALUES ($1, $2, $3)";
inline constexpr std::string_view renew_readings =
    "DROP TABLE IF EXISTS readings; CREATE TABLE readings(id bigint, sensor text, value float8)";

template <class Pool, class F>
asio::awaitable<void> write_with(Pool pool, const F& closure) {
  must(co_await pool.try_write(std::cref(closure), {.timeout = copool::no_timeout}));
}

/// The seconds that one write takes, with its commit.
template <class Pool, class F>
double time_write(asio::io_context& io, const Pool& pool, const F& closure) {
  return time_all(io, 1, [&] { return write_with(pool, closure); });
}

inline asio::awaitable<void> open_file(copool::DbPool pool, std::string file) {
  must(co_await pool.open(file));
}

/// One transaction and one prepared statement, without copies of the text.
inline void insert_with_c_api(Sqlite& db, const std::vector<Reading>& rows) {
  db.run("BEGIN IMMEDIATE");
  Statement insert = db.prepare(std::string(insert_reading));
  for (const Reading& row : rows) {
    sqlite3_bind_int64(insert.get(), 1, row.id);
    sqlite3_bind_text64(insert.get(), 2, row.sensor.data(), row.sensor.size(), SQLITE_STATIC,
                        SQLITE_UTF8);
    sqlite3_bind_double(insert.get(), 3, row.value);
    insert.step();
  }
  db.run("COMMIT");
}

/// The time of a scan by name over that by position. They take turns, so that noise hits both.
inline double by_name_ratio(copool::Connection& db) {
  const auto time_scans = [&]<class Row>(std::type_identity<Row>, std::string_view sql) {
    const auto start = Clock::now();
    for (int scan = 0; scan < 20; ++scan) {
      if (db.query_all<Row>(sql).size() != 100) throw std::runtime_error("a scan lost rows");
    }
    return Seconds(Clock::now() - start).count();
  };
  std::vector<double> ratios(501);
  for (double& ratio : ratios) {
    const std::string_view sql = "SELECT id, sensor, value FROM readings LIMIT 100";
    ratio = time_scans(std::type_identity<copool::ByName<Reading>>(), sql);
    ratio /= time_scans(std::type_identity<Reading>(), sql);
  }
  std::ranges::sort(ratios);
  return ratios[ratios.size() / 2];
}

/// Adds a line to the table, and returns the result of `by_name_ratio`.
inline double compare_rows_on_sqlite(const std::vector<Reading>& rows, std::vector<Line>& lines) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing sets any
  const std::filesystem::path folder = std::getenv("COPOOL_PG_DIR");
  asio::io_context io;
  const copool::DbPoolOptions options{.slow_call = copool::no_timeout};
  const copool::DbPool pool(io.get_executor(), options);
  time_all(io, 1, [&] { return open_file(pool, folder / "ours.db"); });
  Sqlite plain(folder / "peer.db",
               fmt::format("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; "
                           "PRAGMA foreign_keys = ON; PRAGMA cache_size = {}",
                           options.writer_cache_pages));

  const auto [ours, peer] = medians(
      [&] {
        time_write(io, pool, [](copool::Connection& db) { db.execute_script(renew_readings); });
        return time_write(io, pool,
                          [&](copool::Connection& db) { db.execute_many(insert_reading, rows); });
      },
      [&] {
        plain.run(std::string(renew_readings));
        const auto start = Clock::now();
        insert_with_c_api(plain, rows);
        return Seconds(Clock::now() - start).count();
      });
  const auto count = static_cast<double>(rows.size());
  lines.push_back({"SQLite", compact(count / ours), "a loop in the C API", compact(count / peer),
                   compact(peer / ours)});
  double by_name = 0;
  time_write(io, pool, [&](copool::Connection& db) { by_name = by_name_ratio(db); });
  return by_name;
}

inline Line compare_rows_on_postgres(const std::string& server, const std::vector<Reading>& rows) {
  asio::io_context io;
  const copool::PgPool pool(io.get_executor(),
                            {.primary = server, .slow_call = copool::no_timeout});
  time_all(io, 1, [&] { return open_pool(pool); });
  const auto rate = [&](std::size_t count, const std::function<void(copool::PgConnection&)>& load) {
    time_write(io, pool, [](copool::PgConnection& db) { db.execute_script(renew_readings); });
    return static_cast<double>(count) / time_write(io, pool, load);
  };
  // The loop's rate does not depend on its length, and a million rows would take it minutes.
  const std::span few = std::span(rows).first(rows.size() / 50);
  const auto [ours, peer] = medians(
      [&] { return rate(rows.size(), [&](auto& db) { db.execute_many(insert_reading, rows); }); },
      [&] {
        return rate(few.size(), [&](auto& db) {
          for (const Reading& row : few) db.execute(insert_reading, row.id, row.sensor, row.value);
        });
      });
  return {"PostgreSQL", compact(ours), "a loop of `execute`", compact(peer), compact(ours / peer)};
}

inline void compare_rows(const std::string& server) {
  const std::vector<Reading> rows = million_readings();
  std::vector<Line> lines{
      {"Rows a second", "`execute_many`", "Compared with", "Its rate", "Ratio"}};
  const double by_name = compare_rows_on_sqlite(rows, lines);
  lines.push_back(compare_rows_on_postgres(server, rows));
  print_now(table("## Bulk writes and rows by name", lines));
  fmt::print(
      "\nOn SQLite, a 100-row scan into `ByName<T>` takes {:.2f} times as long as one by "
      "position.\n",
      by_name);
}

}  // namespace bench
