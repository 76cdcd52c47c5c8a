#pragma once

// What copool aims for, and whether a run reached it.

#include "harness/results.hpp"

namespace bench {

struct Verdict {
  std::string what;
  std::string against;  ///< The contender below the line, if the figure is a ratio of throughputs.
  Estimate measured;
  Target target;

  std::string_view result() const { return target.judge(measured); }
};

/// Of the contenders that fit, the fastest counts.
enum class Against : std::uint8_t { AnyPeer, UnbatchedPeer, BatchingPeer, OneTransaction, Closure };

/// The least throughput of one-statement calls on one loop thread, as a multiple of another's.
struct RatioTarget {
  std::string_view workload;
  int callers;  ///< 0 for any number.
  Against against;
  double bound;
};

inline constexpr std::array ratio_targets{
    RatioTarget{"point", 1, Against::AnyPeer, 6},
    RatioTarget{"point", 8, Against::AnyPeer, 3},
    RatioTarget{"point", 64, Against::AnyPeer, 3},
    RatioTarget{"point", 1024, Against::AnyPeer, 2},
    RatioTarget{"point", 0, Against::OneTransaction, 0.7},
    RatioTarget{"mixed", 64, Against::UnbatchedPeer, 4},
    RatioTarget{"write", 64, Against::UnbatchedPeer, 20},
    RatioTarget{"write", 64, Against::BatchingPeer, 1},
    RatioTarget{"write", 1, Against::AnyPeer, 0.9},
    RatioTarget{"scan", 0, Against::Closure, 0.95},
    RatioTarget{"scan-cold", 0, Against::Closure, 0.95},
    RatioTarget{"join", 0, Against::Closure, 0.95},
    RatioTarget{"join-cold", 0, Against::Closure, 0.95},
};

inline const Series* opponent(const Cell& cell, Against against) {
  switch (against) {
    case Against::AnyPeer: return cell.fastest_peer();
    case Against::UnbatchedPeer: return cell.of(Part::Peer);
    case Against::BatchingPeer: return cell.of(Part::BatchingPeer);
    case Against::OneTransaction: return cell.named("bare-1txn");
    case Against::Closure: return cell.of(Part::Closure);
  }
  return nullptr;
}

inline void judge_ratios(const Cell& cell, std::vector<Verdict>& verdicts) {
  for (const RatioTarget& target : ratio_targets) {
    const Series* other = opponent(cell, target.against);
    if (other == nullptr || cell.loop_threads != 1 || target.workload != cell.workload->name ||
        (target.callers != 0 && target.callers != cell.callers)) {
      continue;
    }
    verdicts.emplace_back(cell.title(), std::string(other->contender->name),
                          ratio(cell.of(Part::Statement), other), at_least(target.bound));
  }
}

inline void judge_probe(std::string_view name, const Series& probe,
                        std::vector<Verdict>& verdicts) {
  const auto add = [&](const std::string& what, const std::string& figure, Target target) {
    verdicts.emplace_back(what, "", probe.estimate(figure), target);
  };
  if (name == "allocations") {
    for (const std::string verb : {"read", "write", "batched"}) {
      // The aim is 2, but calls in flight at the ends of the count blur the second decimal.
      add(fmt::format("Heap allocations by the pool, {} closure", verb), verb, under(2.05));
    }
  } else if (name == "idle") {
    add("Idle: % of a core", "cpu_percent", under(0.01));
    add("Idle: wake-ups", "wake_ups", at_most(0));
  } else if (name == "waiters") {
    add("100,000 waiters: bytes each", "bytes", under(1000));
    add("100,000 waiters: time a call over that at 1,000", "ratio", at_most(2));
  } else if (name == "databases") {
    add("1,000 databases: further threads", "extra_threads", at_most(0));
  } else if (name == "migrations") {
    add("500 applied migrations: ms to open", "open_ms", under(50));
  } else if (name == "snapshot") {
    add("Snapshot: time over the shell's", "ratio", at_most(2));
    add("Snapshot: extra MB of memory", "extra_mb", under(64));
    add("Snapshot: failed writes", "failed_writes", at_most(0));
  }
}

/// One for each target for which the run has figures.
inline std::vector<Verdict> judge(const Results& results) {
  std::vector<Verdict> verdicts;
  for (const Cell& cell : results.throughput) judge_ratios(cell, verdicts);
  for (const Cell& cell : results.throughput) {
    if (const Series* ours = cell.of(Part::Statement)) {
      verdicts.emplace_back(cell.title() + ": p99 loop lag in ms", "", ours->estimate("lag_p99_ms"),
                            under(1));
    }
  }
  for (const auto& [name, probe] : results.probes) judge_probe(name, probe, verdicts);
  std::erase_if(verdicts, [](const Verdict& verdict) { return verdict.measured.rounds == 0; });
  return verdicts;
}

}  // namespace bench
