#include "harness/results.hpp"

namespace bench {

void report(const Options& /*options*/, const Results& results) {
  fmt::print("{}\nA sync takes {:.2f} ms.\n", results.machine, results.sync_ms);
  for (const auto* cells : {&results.throughput, &results.latency}) {
    for (const Cell& cell : *cells) {
      fmt::print("\n{}: callers {}, loop threads {}, rate {}\n", cell.workload->title, cell.callers,
                 cell.loop_threads, cell.rate);
      for (const auto& one : cell.series) {
        fmt::print("  {:13}{:9.0f}/s ±{:2.0f}%  readers {}  CPU {:6.1f} µs  lag {:6.0f} µs",
                   one->contender->name, one->throughput(), one->spread() * 100, one->readers,
                   one->median("cpu_us_per_call"), one->median("lag_p99_us"));
        if (cell.rate > 0) {
          fmt::print("  p50 {:.0f} p99 {:.0f} µs", one->median("p50_us"), one->median("p99_us"));
        }
        fmt::print("\n");
      }
      if (cell.rate == 0 && cell.copool() != nullptr && cell.fastest_peer() != nullptr) {
        fmt::print("  ratio {:.2f}\n",
                   cell.copool()->throughput() / cell.fastest_peer()->throughput());
      }
    }
  }
}

}  // namespace bench
