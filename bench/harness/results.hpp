#pragma once

#include "harness/options.hpp"
#include "plan.hpp"

#include <algorithm>
#include <cmath>
#include <memory>

namespace bench {

/// The repeats of one contender in one cell, or of one probe.
struct Series {
  const Contender* contender = nullptr;
  int readers = 0;
  std::vector<Figures> runs;

  std::vector<double> sorted(const std::string& figure) const {
    std::vector<double> values;
    values.reserve(runs.size());
    for (const Figures& run : runs) values.push_back(run.at(figure));
    std::ranges::sort(values);
    return values;
  }

  /// NaN, which meets no target, if every run failed.
  double median(const std::string& figure) const {
    const std::vector<double> values = sorted(figure);
    if (values.empty()) return NAN;
    return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
  }

  double throughput() const { return median("per_second"); }

  /// Half the range of the throughput, as a fraction of its median.
  double spread() const {
    const std::vector<double> values = sorted("per_second");
    return values.empty() ? NAN : (values.back() - values.front()) / 2 / throughput();
  }
};

struct Cell {
  const Workload* workload = nullptr;
  int callers = 0;
  int loop_threads = 0;
  double rate = 0;                   ///< Arrivals a second, in a latency cell.
  const Contender* pacer = nullptr;  ///< The peer whose peak set the rate.
  /// Cells that are the same to a contender share its series.
  std::vector<std::shared_ptr<Series>> series = {};

  /// The fastest of the contenders that `wanted` accepts, or null.
  const Series* fastest(auto wanted) const {
    const Series* best = nullptr;
    for (const auto& one : series) {
      if (one->runs.empty() || !wanted(*one->contender)) continue;
      if (best == nullptr || one->throughput() > best->throughput()) best = one.get();
    }
    return best;
  }
  const Series* of(const Contender* contender) const {
    return fastest([&](const Contender& other) { return &other == contender; });
  }
  const Series* copool() const { return of(&contenders.front()); }
  const Series* fastest_peer() const {
    return fastest([](const Contender& other) { return other.is_peer(); });
  }
  const Series* fastest_baseline() const {
    return fastest([](const Contender& other) { return other.part == Part::Baseline; });
  }
};

struct Results {
  std::string machine;
  double sync_ms = 0;
  double seconds = 0;
  double stolen = 0;  ///< The fraction of the cores' time that a hypervisor took.
  std::vector<const Contender*> ran;
  std::vector<const Contender*> not_run;
  std::vector<Cell> throughput;
  std::vector<Cell> latency;
  std::map<std::string_view, Series> probes;
  std::vector<std::string> failures;

  const Cell* find(std::string_view workload, int callers, int loop_threads) const {
    const auto found = std::ranges::find_if(throughput, [&](const Cell& cell) {
      return cell.workload->name == workload && cell.callers == callers &&
             cell.loop_threads == loop_threads;
    });
    return found == throughput.end() ? nullptr : &*found;
  }

  /// The cell that stands for each workload: 64 callers, or the most, on the fewest loop threads.
  std::vector<const Cell*> headline(const Options& options) const {
    const int callers =
        std::ranges::binary_search(options.callers, 64) ? 64 : options.callers.back();
    std::vector<const Cell*> cells;
    cells.reserve(options.workloads.size());
    for (const Workload* workload : options.workloads) {
      cells.push_back(find(workload->name, callers, options.loop_threads.front()));
    }
    return cells;
  }
};

/// copool's throughput over another's; NaN if either is missing.
inline double ratio(const Series* copool, const Series* other) {
  return copool != nullptr && other != nullptr ? copool->throughput() / other->throughput() : NAN;
}

/// Three significant digits, such as "4.31k".
inline std::string compact(double value) {
  const bool millions = value >= 999'500;
  const bool thousands = value >= 999.5;
  const double scaled = value / (millions ? 1e6 : thousands ? 1e3 : 1);
  const int decimals = scaled >= 99.95 ? 0 : scaled >= 9.995 ? 1 : 2;
  return fmt::format("{:.{}f}{}", scaled, decimals, millions ? "M" : thousands ? "k" : "");
}

/// Measures all that `options` select, and shows progress on stderr.
Results run_suite(const Options& options);

/// Prints the tables, and writes the JSON and the chart to `options.output`.
void report(const Options& options, const Results& results);

}  // namespace bench
