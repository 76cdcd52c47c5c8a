// The command line of `./dev bench pools`.

#include "checkout.hpp"
#include "clean_up.hpp"
#include "copy.hpp"
#include "pgbench.hpp"
#include "rows.hpp"

#include <charconv>
#include <cstdlib>

int main(int argc, char** argv) try {
  using namespace bench;
  const char* const server = std::getenv("COPOOL_PG_PRIMARY");  // NOLINT(concurrency-mt-unsafe)
  const std::string_view first = argc > 1 ? argv[1] : "";
  if (server != nullptr && argc == 2 && first == "rows") {
    compare_rows(server);
    return 0;
  }
  const bool point = first == "point";
  const int seconds_at = point ? 2 : 1;
  const std::string_view given = argc > seconds_at ? argv[seconds_at] : "1";
  int seconds = 0;
  const bool whole = std::from_chars(given.begin(), given.end(), seconds).ptr == given.end();
  if (server == nullptr || argc > seconds_at + 1 || !whole || seconds < 1) {
    fmt::print(stderr,
               "Usage: ./dev bench pools [SECONDS]        everything but rows; SECONDS is a round\n"
               "       ./dev bench pools point [SECONDS]  only one-statement point reads\n"
               "       ./dev bench pools rows             execute_many and ByName\n");
    return 2;
  }

  if (point) {
    compare_pgbench(server, std::span(pg_workloads).first(1), seconds);
    return 0;
  }
  compare_checkout();
  time_clean_up(server);
  compare_copy(server);
  compare_pgbench(server, pg_workloads, seconds);
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}
