#pragma once

// What migrations cost a large database with a long history.

#include "child.hpp"
#include "contenders/load.hpp"
#include "sqlite.hpp"

#include <copool/sqlite/db_pool.hpp>

#include <algorithm>
#include <fstream>

namespace bench {

inline Figures migrations() {
  namespace fs = std::filesystem;
  constexpr int history = 500;
  fs::remove_all("history");
  fs::create_directories("history/schema");
  const std::string file = "history/app.db";
  int version = 0;
  const auto add_step = [&](const std::string& sql) {
    std::ofstream(fmt::format("history/schema/{:04}_step.sql", ++version)) << sql;
  };

  // The time covers reading the folder too, as at a program's start.
  Loop loop(1);
  const auto milliseconds_to_open = [&] {
    const Clock::time_point start = Clock::now();
    copool::DbPool pool(
        loop.executor(),
        {.migrations = value_of(copool::load_migrations("history/schema")), .strict = true});
    value_of(loop.start(pool.open(file)).get());
    const double seconds = seconds_since(start);
    value_of(loop.start(pool.close()).get());
    if (Sqlite(file, "").integer("SELECT count(*) FROM _copool_migrations") != version) {
      fail("the database does not have {} steps", version);
    }
    return seconds * 1000;
  };

  add_step(
      "CREATE TABLE owners(id INTEGER PRIMARY KEY); INSERT INTO owners VALUES (1), (2);"
      "CREATE TABLE items(id INTEGER PRIMARY KEY, owner INTEGER REFERENCES owners)");
  while (version < history) {
    add_step(fmt::format("CREATE TABLE t{}(id INTEGER PRIMARY KEY, name TEXT{})", version,
                         version % 5 == 0 ? ", owner INTEGER REFERENCES owners" : ""));
  }
  Figures figures{{"first_open_ms", milliseconds_to_open()}};
  Sqlite(file, "").run(
      "WITH RECURSIVE n(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n LIMIT "
      "1000000) INSERT INTO items SELECT id, 1 FROM n");

  std::array<double, 9> times{};
  std::ranges::generate(times, milliseconds_to_open);
  std::ranges::sort(times);
  figures["open_ms"] = times[times.size() / 2];
  add_step("INSERT INTO t1(name) VALUES ('a')");
  figures["unrelated_step_ms"] = milliseconds_to_open();
  add_step("DELETE FROM owners WHERE id = 2");
  figures["related_step_ms"] = milliseconds_to_open();
  fs::remove_all("history");
  return figures;
}

}  // namespace bench
