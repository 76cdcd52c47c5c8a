#pragma once

// results.md: the tables of docs/performance.md, each under the name of its section there.

#include "harness/results.hpp"
#include "table.hpp"

namespace bench::summary {

inline std::string rate(const Series* series) {
  return series == nullptr ? "-" : series->rate().with_spread();
}

inline std::string median(const Series* series, const std::string& figure) {
  return series == nullptr ? "-" : compact(series->median(figure));
}

inline std::string cpu(const Series* series) { return median(series, "cpu_us_per_call"); }
inline std::string lag(const Series* series) { return median(series, "lag_p99_ms"); }

inline std::string against_peers(const Results& results) {
  std::vector<Line> rates{{"Calls a second", "One statement", "Closure", "Fastest peer", "Peer",
                           "One statement ÷ peer"}};
  std::vector<Line> costs{{"CPU µs a call", "One statement", "Closure", "Fastest peer"}};
  for (const Cell& cell : results.throughput) {
    const Series* statement = cell.of(Part::Statement);
    const Series* closure = cell.of(Part::Closure);
    const Series* peer = cell.of(Part::Peer);
    if (peer == nullptr) continue;
    rates.push_back({cell.title(), rate(statement), rate(closure), rate(peer),
                     fmt::format("`{}`", peer->contender->name),
                     ratio(statement, peer).with_range()});
    costs.push_back({cell.title(), cpu(statement), cpu(closure), cpu(peer)});
  }
  return table("### Beside other pools", rates) + table("### CPU time", costs);
}

inline std::string against_batching(const Results& results) {
  std::vector<Line> lines{{"Calls a second", "Kind of call", "copool", "`asio-batch`", "Ratio",
                           "CPU µs, copool", "CPU µs, `asio-batch`"}};
  for (const Cell& cell : results.throughput) {
    const bool batched = cell.workload->batched;
    const Series* ours = cell.of(batched ? Part::Closure : Part::Statement);
    const Series* peer = cell.of(Part::BatchingPeer);
    if (ours == nullptr || peer == nullptr) continue;
    lines.push_back({cell.title(), batched ? "`try_write_batched`" : "one statement", rate(ours),
                     rate(peer), ratio(ours, peer).with_range(), cpu(ours), cpu(peer)});
  }
  return table("### Beside batching by hand", lines);
}

inline std::string against_closures(const Results& results) {
  std::vector<Line> lines{{"Calls a second", "One statement", "Closure", "Ratio",
                           "CPU µs, one statement", "CPU µs, closure"}};
  for (const Cell& cell : results.throughput) {
    const Series* statement = cell.of(Part::Statement);
    const Series* closure = cell.of(Part::Closure);
    if (statement == nullptr || closure == nullptr || cell.workload->rows == 1) continue;
    lines.push_back({cell.title(), rate(statement), rate(closure),
                     ratio(statement, closure).with_range(), cpu(statement), cpu(closure)});
  }
  return table("### Scans and joins", lines);
}

inline std::string against_no_pool(const Results& results) {
  std::vector<Line> lines{{"Calls a second", "One statement", "`direct`", "`bare-1txn`",
                           "Lag in ms, one statement", "Lag in ms, closure",
                           "Lag in ms, `direct`"}};
  for (const Cell& cell : results.throughput) {
    const Series* statement = cell.of(Part::Statement);
    const Series* direct = cell.of(Part::Direct);
    if (direct == nullptr) continue;
    lines.push_back({cell.title(), rate(statement), rate(direct), rate(cell.named("bare-1txn")),
                     lag(statement), lag(cell.of(Part::Closure)), lag(direct)});
  }
  return table("### Beside SQLite without a pool", lines);
}

inline std::string server(const Results& results) {
  if (!results.probes.contains("server")) return {};
  const Series* probe = &results.probes.at("server");
  return table("## The example server",
               {{"Route", "Requests a second", "p50 in ms", "p99 in ms", "Server CPU µs a request"},
                {"`GET /notes/{id}`", rate(probe), median(probe, "p50_ms"), median(probe, "p99_ms"),
                 cpu(probe)}});
}

inline std::string scale(const Results& results) {
  static constexpr std::array<std::array<const char*, 3>, 15> figures{{
      {"allocations", "read", "Heap allocations by the pool for a read closure"},
      {"allocations", "write", "Heap allocations by the pool for a write closure"},
      {"idle", "cpu_percent", "CPU use of an idle pool, in % of a core"},
      {"idle", "wake_ups", "Wake-ups of an idle pool"},
      {"waiters", "bytes", "Bytes for each of 100,000 waiting calls"},
      {"waiters", "ratio", "Time of a call with 100,000 waiting ÷ that with 1,000"},
      {"databases", "extra_threads", "Threads added by 1,000 databases on one `thread_pool`"},
      {"migrations", "open_ms", "Milliseconds to open a database with 500 applied migrations"},
      {"migrations", "unrelated_step_ms", "The same with a new migration on an unrelated table"},
      {"migrations", "related_step_ms",
       "The same with one that deletes from the parent of a million rows"},
      {"snapshot", "megabytes", "Size of a snapshot taken under writes, in MB"},
      {"snapshot", "ratio", "Its time ÷ that of the `sqlite3` shell's `.backup` with no writes"},
      {"snapshot", "extra_mb", "Its extra memory in MB"},
      {"snapshot", "failed_writes", "Writes that failed during it"},
      {"snapshot", "slowest_write_ms", "The slowest write during it, in ms"},
  }};
  std::vector<Line> lines{{"Figure", "Median (range)"}};
  for (const auto& [probe, figure, title] : figures) {
    if (!results.probes.contains(probe)) continue;
    lines.push_back({title, results.probes.at(probe).estimate(figure).with_range()});
  }
  return table("### Memory, threads and maintenance", lines);
}

inline std::string tables(const Results& results) {
  return against_peers(results) + against_batching(results) + against_closures(results) +
         against_no_pool(results) + scale(results) + server(results);
}

}  // namespace bench::summary
