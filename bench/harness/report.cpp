// Prints every figure and verdict of a run, and writes its files.

#include "harness/chart.hpp"
#include "harness/json.hpp"
#include "harness/summary.hpp"
#include "harness/targets.hpp"

namespace bench {
namespace {

std::string conditions(const Options& options, const Results& results) {
  std::string text = fmt::format(
      "{}.\nA sync takes {:.2f} ms{}. SQLite's memory statistics are {} for every contender.\n"
      "The run took {:.0f} s, and a hypervisor stole {:.1f}% of the CPU time.\n"
      "Figures are medians of {} rounds of {} s, ± half their range.\n",
      results.machine, results.sync_ms,
      results.sync_ms < 0.1 || results.sync_ms > 1
          ? ", outside the 0.1 to 1 ms that the write targets assume"
          : "",
      options.tuned ? "off" : "on", results.seconds, results.stolen * 100, options.repeats,
      options.duration);
  if (results.large_mb > 0) {
    text += fmt::format("The large database has {:.0f} MB.\n", results.large_mb);
  }
  if (options.repeats < 5 || options.duration < 1) {
    text += "This run is too short to publish: that takes five rounds of a second.\n";
  }
  for (const std::string& what : results.not_run) text += fmt::format("Not run: {}.\n", what);
  for (const std::string& failure : results.failures) text += fmt::format("FAILED {}\n", failure);
  return text;
}

/// A row for each contender, with the given columns of medians.
std::string cell_table(const std::string& caption, const Cell& cell,
                       const std::vector<std::pair<std::string, std::string>>& columns) {
  std::vector<Line> lines{{"contender", "readers", "calls a second"}};
  for (const auto& [figure, heading] : columns) lines.front().push_back(heading);
  for (const auto& series : cell.series) {
    Line line{std::string(series->contender->name), fmt::to_string(series->readers),
              series->runs.empty() ? "failed" : series->rate().with_spread()};
    for (const auto& [figure, heading] : columns) line.push_back(compact(series->median(figure)));
    lines.push_back(std::move(line));
  }
  return table(caption, lines);
}

std::string cell_tables(const Results& results) {
  std::string text;
  for (const Cell& cell : results.throughput) {
    text += cell_table(cell.title(), cell,
                       {{"cpu_us_per_call", "CPU µs a call"},
                        {"lag_p99_ms", "p99 lag ms"},
                        {"peak_mb", "peak MB"},
                        {"inline_percent", "% in place"},
                        {"writes_per_commit", "writes a commit"}});
  }
  for (const Cell& cell : results.latency) {
    text += cell_table(
        fmt::format("{}: latency at {} a second", cell.workload->title, compact(cell.rate)), cell,
        {{"p50_us", "p50 µs"}, {"p99_us", "p99 µs"}, {"p999_us", "p99.9 µs"}});
  }
  return text;
}

std::string probe_table(const Results& results) {
  std::vector<Line> lines{{"figure", "median (range)"}};
  for (const auto& [name, probe] : results.probes) {
    for (const auto& [figure, first] : probe.runs.front()) {
      lines.push_back({fmt::format("{}: {}", name, figure), probe.estimate(figure).with_range()});
    }
  }
  return table("Probes", lines);
}

std::string verdict_table(const std::vector<Verdict>& verdicts) {
  std::vector<Line> lines{{"figure", "against", "median (range)", "target", "result"}};
  std::map<std::string_view, int> count;
  for (const Verdict& one : verdicts) {
    lines.push_back({one.what, one.against, one.measured.with_range(), one.target.text(),
                     std::string(one.result())});
    ++count[one.result()];
  }
  return table("Targets. Those of a cell are for one-statement calls.", lines) +
         fmt::format("\nOf {} targets, {} met, {} missed and {} undecided.\n", verdicts.size(),
                     count["met"], count["missed"], count["undecided"]);
}

void write_file(const fs::path& path, const std::string& content) {
  if (!(std::ofstream(path) << content << std::flush)) fail("cannot write {}", path.native());
  fmt::print("Wrote {}\n", path.native());
}

}  // namespace

void report(const Options& options, const Results& results) {
  const std::vector<Verdict> verdicts = judge(results);
  const std::string about = conditions(options, results);
  fmt::print("{}{}{}\n{}", cell_tables(results), probe_table(results), verdict_table(verdicts),
             about);
  write_file(options.output / "results.md", about + summary::tables(results));
  write_file(options.output / "results.json", to_json(results, verdicts));
  if (const auto cells = chart::cells_with_peers(results); !cells.empty()) {
    write_file(options.output / "results.svg", chart::document(results, cells));
  }
}

}  // namespace bench
