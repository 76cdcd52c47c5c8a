// Makes an exact number of point reads from one caller, for an instruction counter. The difference
// between two runs with different numbers is the cost of the reads alone.

#include "contenders/load.hpp"
#include "harness/site.hpp"

#include <copool/sqlite/db_pool.hpp>

#include <charconv>

namespace bench {
namespace {

struct Request {
  std::uint64_t reads = 0;
  bool on_call = false;
  bool closure = false;
};

Request parse_request(std::span<char*> arguments) {
  Request request;
  for (const std::string_view word : arguments) {
    if (word == "--on-call") {
      request.on_call = true;
    } else if (word == "--closure") {
      request.closure = true;
    } else if (std::from_chars(word.begin(), word.end(), request.reads).ptr != word.end()) {
      fail("\"{}\" is not a number of reads, --on-call or --closure", word);
    }
  }
  if (request.reads == 0) fail("Usage: copool_count READS [--on-call] [--closure]");
  return request;
}

asio::awaitable<Figures> make_reads(copool::DbPool pool, std::string file, Request request) {
  value_of(co_await pool.open(file));
  Plan plan;
  plan.keys = item_count;
  for (std::uint64_t n = 0; n < request.reads; ++n) {
    const std::int64_t key = nth_call(plan, n).key;
    const auto closure = [key](copool::Connection& db) {
      return db.query_all<Row>(point_sql, key);
    };
    auto read = request.closure ? pool.try_read(closure)
                                : pool.try_read(copool::query_all<Row>(point_sql, key));
    check_rows(value_of(co_await std::move(read)), key, 1);
  }
  Figures figures;
  figures["reads"] = static_cast<double>(request.reads);
  figures["inline_reads"] = static_cast<double>(pool.metrics().inline_reads);
  value_of(co_await pool.close());
  co_return figures;
}

Figures count(const Request& request) {
  copool::tune_sqlite();
  const Site site(fs::read_symlink("/proc/self/exe").parent_path() /
                  fmt::format("count-{}.db", getpid()));
  std::uint64_t events = 0;
  copool::DbPoolOptions options;
  if (request.on_call) options.on_call = [&events](const copool::CallEvent&) { ++events; };
  Loop loop(1);
  const copool::DbPool pool(loop.executor(), options);
  Figures figures = loop.start(make_reads(pool, site.file(), request)).get();
  figures["on_call_events"] = static_cast<double>(events);
  return figures;
}

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  using namespace bench;
  return child_main([&] { return count(parse_request({argv + 1, argv + argc})); });
}
