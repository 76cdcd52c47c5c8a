// Makes an exact number of point reads from one caller, between two functions at which Callgrind
// can start and stop counting. docs/benchmark.md has the command.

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

// The differing statements keep the two from being removed or merged.
[[gnu::noinline]] void start_counting() { asm volatile(""); }
[[gnu::noinline]] void stop_counting() { asm volatile("nop"); }

asio::awaitable<void> make_reads(copool::DbPool pool, Request request) {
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
}

asio::awaitable<Figures> count_reads(copool::DbPool pool, std::string file, Request request,
                                     const std::uint64_t& events) {
  value_of(co_await pool.open(file));
  Request warm_up = request;
  warm_up.reads = 2000;
  co_await make_reads(pool, warm_up);

  const std::uint64_t inline_before = pool.metrics().inline_reads;
  const std::uint64_t events_before = events;
  start_counting();
  co_await make_reads(pool, request);
  stop_counting();
  Figures figures;
  figures["reads"] = static_cast<double>(request.reads);
  figures["inline_reads"] = static_cast<double>(pool.metrics().inline_reads - inline_before);
  figures["on_call_events"] = static_cast<double>(events - events_before);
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
  return loop.start(count_reads(pool, site.file(), request, events)).get();
}

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  using namespace bench;
  return child_main([&] { return count(parse_request({argv + 1, argv + argc})); });
}
