#pragma once

#include "estimate.hpp"
#include "harness/options.hpp"
#include "plan.hpp"

#include <memory>

namespace bench {

/// The rounds of one contender in one cell, or of one probe.
struct Series {
  const Contender* contender = nullptr;
  int readers = 0;
  std::vector<Figures> runs;

  /// Over the rounds that have this figure.
  Estimate estimate(const std::string& figure) const {
    std::vector<double> values;
    for (const Figures& run : runs) {
      if (run.contains(figure)) values.push_back(run.at(figure));
    }
    return Estimate(std::move(values));
  }

  double median(const std::string& figure) const { return estimate(figure).median; }
  Estimate rate() const { return estimate("per_second"); }
  double throughput() const { return rate().median; }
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
  const Series* of(Part part) const {
    return fastest([&](const Contender& other) { return other.part == part; });
  }
  const Series* named(std::string_view name) const {
    return fastest([&](const Contender& other) { return other.name == name; });
  }
  const Series* fastest_peer() const {
    return fastest([](const Contender& other) { return other.is_peer(); });
  }
  /// One-statement calls if they ran, and otherwise closures.
  const Series* copool() const {
    return of(Part::Statement) != nullptr ? of(Part::Statement) : of(Part::Closure);
  }

  /// Such as "Point reads, 64 callers".
  std::string title() const {
    return fmt::format("{}, {} caller{}{}", workload->title, callers, callers == 1 ? "" : "s",
                       loop_threads == 1 ? "" : fmt::format(", {} loop threads", loop_threads));
  }
};

struct Results {
  std::string machine;
  double sync_ms = 0;
  double seconds = 0;
  double stolen = 0;    ///< The fraction of the cores' time that a hypervisor took.
  double large_mb = 0;  ///< 0 if no cell needed the large database.
  std::vector<std::string> not_run;
  std::vector<Cell> throughput;
  std::vector<Cell> latency;
  std::map<std::string_view, Series> probes;
  std::vector<std::string> failures;
};

/// One throughput over another, taken within each round, so that a slow minute hits both alike.
inline Estimate ratio(const Series* ours, const Series* other) {
  if (ours == nullptr || other == nullptr) return {};
  std::vector<double> ratios;
  for (const Figures& left : ours->runs) {
    for (const Figures& right : other->runs) {
      if (left.at("round") != right.at("round")) continue;
      ratios.push_back(left.at("per_second") / right.at("per_second"));
    }
  }
  return Estimate(std::move(ratios));
}

/// Measures all that `options` select, and shows progress on stderr.
Results run_suite(const Options& options);

/// Prints the tables, and writes the Markdown, the JSON and the chart to `options.output`.
void report(const Options& options, const Results& results);

}  // namespace bench
