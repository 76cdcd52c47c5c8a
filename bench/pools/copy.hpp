#pragma once

#include "table.hpp"
#include "timing.hpp"

#include <copool/postgres.hpp>

#include <spdlog/fmt/fmt.h>

#include <filesystem>
#include <fstream>

namespace bench {

struct Reading {
  std::int64_t id;
  std::string sensor;
  double value;
};

inline std::vector<Reading> million_readings() {
  std::vector<Reading> rows(1'000'000);
  for (int id = 0; Reading & row : rows) {
    row = {id, fmt::format("sensor-{}", id % 9973), id / 8.0};
    ++id;
  }
  return rows;
}

/// A line of /proc/self/status.
inline double status_megabytes(const std::string& label) {
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with(label)) return std::stod(line.substr(label.size())) * 1024 / 1e6;
  }
  throw std::runtime_error("/proc/self/status has no " + label);
}

inline boost::asio::awaitable<void> open_pool(copool::PgPool pool) { must(co_await pool.open()); }

inline boost::asio::awaitable<void> load_readings(copool::PgPool pool,
                                                  const std::vector<Reading>& rows) {
  const auto load = [&](copool::PgConnection& db) {
    return db.copy_in("readings", {"id", "sensor", "value"}, rows);
  };
  const std::int64_t stored = must(co_await pool.try_write(load));
  if (stored != std::ssize(rows)) throw std::runtime_error("copy_in lost rows");
}

/// Loads the same rows from a vector with `copy_in`, and from a text file with psql's `\copy`.
inline void compare_copy(const std::string& server) {
  const std::vector<Reading> rows = million_readings();
  const auto count = static_cast<int>(rows.size());
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing sets any
  const auto file = std::filesystem::path(std::getenv("COPOOL_PG_DIR")) / "readings.txt";
  std::ofstream text(file);
  for (const Reading& row : rows)
    text << fmt::format("{}\t{}\t{}\n", row.id, row.sensor, row.value);
  text.close();

  asio::io_context io;
  const copool::PgPool pool(io.get_executor(),
                            {.primary = server, .slow_call = copool::no_timeout});
  time_all(io, 1, [&] { return open_pool(pool); });
  const auto renew_table = [] {
    run_client(
        "psql -X -c 'DROP TABLE IF EXISTS readings' -c CHECKPOINT "
        "-c 'CREATE TABLE readings(id bigint, sensor text, value float8)'");
  };

  std::ofstream("/proc/self/clear_refs") << "5";  // resets the peak
  const double before = status_megabytes("VmRSS:");
  const auto [ours, peer] = medians(
      [&] {
        renew_table();
        return count / time_all(io, 1, [&] { return load_readings(pool, rows); });
      },
      [&] {
        renew_table();
        // psql's own timing, which leaves out its start and its connect.
        const std::string output = run_client(
            fmt::format(R"(psql -X -c '\timing on' -c '\copy readings FROM {}')", file.string()));
        if (!output.contains(fmt::format("COPY {}", count))) throw std::runtime_error(output);
        return count * 1000 / std::stod(output.substr(output.find("Time: ")).substr(6));
      });
  print_now(table("### Bulk loading",
                  {{"Rows a second", "copool", "psql's `\\copy`", "Ratio", "Extra memory in MB"},
                   {"`copy_in`", compact(ours), compact(peer), compact(ours / peer),
                    compact(status_megabytes("VmHWM:") - before)}}));
  renew_table();
}

}  // namespace bench
