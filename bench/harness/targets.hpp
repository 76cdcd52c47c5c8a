#pragma once

// What copool aims for, and whether a run reached it.

#include "harness/results.hpp"

namespace bench {

struct Verdict {
  std::string what;
  double measured = 0;
  std::string target;
  bool met = false;
};

inline Verdict at_least(std::string what, double measured, double bound) {
  return {std::move(what), measured, fmt::format("at least {}", bound), measured >= bound};
}
inline Verdict at_most(std::string what, double measured, double bound) {
  return {std::move(what), measured, fmt::format("at most {}", bound), measured <= bound};
}
inline Verdict under(std::string what, double measured, double bound) {
  return {std::move(what), measured, fmt::format("under {}", bound), measured < bound};
}

inline std::string describe(const Cell& cell) {
  return fmt::format("{}, callers {}, loop threads {}", cell.workload->name, cell.callers,
                     cell.loop_threads);
}

/// The least ratio to the fastest peer.
inline double peer_target(const Cell& cell) {
  const std::string_view name = cell.workload->name;
  if (cell.callers == 64) {
    if (name == "point" || name == "mixed") return 4;
    if (name == "write") return 6;
    if (name == "batched") return 20;
  }
  return cell.callers == 1 && cell.workload->write_percent == 0 ? 1.2 : 0.95;
}

/// One for each throughput cell in which a peer ran beside copool.
inline std::vector<Verdict> cell_verdicts(const Results& results) {
  std::vector<Verdict> verdicts;
  for (const Cell& cell : results.throughput) {
    const double measured = ratio(cell.copool(), cell.fastest_peer());
    if (std::isnan(measured)) continue;
    verdicts.push_back(
        at_least(describe(cell) + ": times the fastest peer", measured, peer_target(cell)));
  }
  return verdicts;
}

inline void judge_probes(const Results& results, std::vector<Verdict>& verdicts) {
  for (const auto& [name, probe] : results.probes) {
    const auto worst = [&](const std::string& figure) { return probe.sorted(figure).back(); };
    if (name == "allocations") {
      for (const std::string verb : {"read", "write", "batched"}) {
        // Calls in flight at the ends of the count blur the second decimal.
        verdicts.push_back(at_most(fmt::format("heap allocations by the pool, {} call", verb),
                                   std::round(probe.median(verb) * 10) / 10, 2));
      }
    } else if (name == "idle") {
      verdicts.push_back(under("idle: % of a core", probe.median("cpu_percent"), 0.01));
      verdicts.push_back(at_most("idle: wake-ups", probe.median("wake_ups"), 0));
    } else if (name == "waiters") {
      verdicts.push_back(under("100,000 waiters: bytes each", probe.median("bytes"), 1000));
      verdicts.push_back(
          at_most("100,000 waiters: time a call over that at 1,000", probe.median("ratio"), 2));
    } else if (name == "databases") {
      verdicts.push_back(at_most("1,000 databases: further threads", worst("extra_threads"), 0));
    } else if (name == "migrations") {
      verdicts.push_back(under("500 applied migrations: ms to open", probe.median("open_ms"), 50));
    } else if (name == "snapshot") {
      const std::string what = fmt::format("snapshot of {:.0f} MB: ", probe.median("megabytes"));
      verdicts.push_back(at_most(what + "time over the shell's", probe.median("ratio"), 2));
      verdicts.push_back(under(what + "extra MB of memory", worst("extra_mb"), 64));
      verdicts.push_back(at_most(what + "failed writes", worst("failed_writes"), 0));
    }
  }
}

/// All the other targets for which the run has figures.
inline std::vector<Verdict> other_verdicts(const Results& results) {
  std::vector<Verdict> verdicts;
  for (const Cell& cell : results.throughput) {
    const bool writes = cell.workload->name == "write";
    if (!writes && cell.workload->name != "point") continue;
    if (cell.callers == 1 || cell.callers == 64) {
      verdicts.push_back(at_least(describe(cell) + ": times the faster Asio baseline",
                                  ratio(cell.copool(), cell.fastest_baseline()),
                                  cell.callers == 1 ? 0.9 : (writes ? 5 : 3)));
    }
    const Cell* normal = results.find("write-normal", cell.callers, cell.loop_threads);
    if (writes && cell.callers == 64 && normal != nullptr) {
      const double measured = ratio(cell.copool(), normal->fastest_peer());
      verdicts.push_back({describe(cell) + ": times the fastest peer's write-normal", measured,
                          "over 1", measured > 1});
    }
  }
  for (const Cell& cell : results.latency) {
    const Series* pacer = cell.of(cell.pacer);
    if (cell.copool() == nullptr || pacer == nullptr || !cell.pacer->is_peer()) continue;
    verdicts.push_back(at_most(fmt::format("{} at {} a second: p99 over {}'s", cell.workload->name,
                                           compact(cell.rate), cell.pacer->name),
                               cell.copool()->median("p99_us") / pacer->median("p99_us"), 1));
  }
  judge_probes(results, verdicts);
  std::erase_if(verdicts, [](const Verdict& verdict) { return std::isnan(verdict.measured); });
  return verdicts;
}

}  // namespace bench
