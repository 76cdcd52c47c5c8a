#pragma once

#include "table.hpp"
#include "timing.hpp"

#include <copool/postgres.hpp>

#include <libpq-fe.h>
#include <spdlog/fmt/fmt.h>

namespace bench {

/// The median microseconds of `commands`, sent so many to a message that round trips do not count.
inline double time_commands(PGconn* connection, std::string_view commands) {
  constexpr int per_message = 100;
  constexpr int messages = 20;
  std::string message;
  for (int i = 0; i < per_message; ++i) message.append(commands) += ';';

  std::array<double, rounds> times{};
  for (double& time : times) {
    const auto start = Clock::now();
    for (int i = 0; i < messages; ++i) {
      PGresult* const result = PQexec(connection, message.c_str());
      const bool failed = PQresultStatus(result) == PGRES_FATAL_ERROR;
      PQclear(result);
      if (failed) throw std::runtime_error(PQerrorMessage(connection));
    }
    time = Seconds(Clock::now() - start).count() * 1e6 / (per_message * messages);
  }
  std::ranges::sort(times);
  return times[rounds / 2];
}

/// Times each statement with which a call clears its session.
inline void time_clean_up(const std::string& server) {
  const std::unique_ptr<PGconn, void (*)(PGconn*)> connection(PQconnectdb(server.c_str()),
                                                              PQfinish);
  std::vector<Line> lines{{"Statement", "µs"}};
  for (const char* command : {"SELECT pg_catalog.pg_advisory_unlock_all()", "DISCARD SEQUENCES",
                              "RESET ROLE", "RESET ALL", "SET extra_float_digits = 3", "CLOSE ALL",
                              "UNLISTEN *", "DISCARD TEMP", "RESET SESSION AUTHORIZATION"}) {
    lines.push_back({command, compact(time_commands(connection.get(), command))});
  }
  print_now(table("Statements that clear a session", lines));
}

}  // namespace bench
