// The tables, in Markdown that also reads well on a terminal.

#include "harness/chart.hpp"
#include "harness/json.hpp"
#include "harness/targets.hpp"

namespace bench {
namespace {

using Line = std::vector<std::string>;

std::size_t width_of(std::string_view utf8) {
  return static_cast<std::size_t>(
      std::ranges::count_if(utf8, [](char byte) { return (byte & 0xc0) != 0x80; }));
}

/// The first line is the heading. The first column is aligned left, and the others right.
void print_table(std::string_view caption, const std::vector<Line>& lines) {
  if (lines.size() < 2) return;
  std::vector<std::size_t> widths(lines.front().size());
  for (const Line& line : lines) {
    for (std::size_t i = 0; i < line.size(); ++i) {
      widths[i] = std::max(widths[i], width_of(line[i]));
    }
  }
  fmt::print("\n{}\n\n", caption);
  for (const Line& line : lines) {
    for (std::size_t i = 0; i < line.size(); ++i) {
      const std::string padding(widths[i] - width_of(line[i]), ' ');
      fmt::print("| {} ", i == 0 ? line[i] + padding : padding + line[i]);
    }
    fmt::print("|\n");
    if (&line != &lines.front()) continue;
    for (std::size_t i = 0; i < widths.size(); ++i) {
      fmt::print("|{:-<{}}{}", "", widths[i] + 1, i == 0 ? '-' : ':');
    }
    fmt::print("|\n");
  }
}

/// Adds a column for each pool that ran.
Line with_names(Line line, const Results& results) {
  for (const Contender* contender : results.ran) {
    if (contender->part != Part::Limit) line.emplace_back(contender->name);
  }
  return line;
}

Line with_figures(Line line, const Cell& cell, auto show) {
  for (const auto& series : cell.series) {
    if (series->contender->part == Part::Limit) continue;
    line.push_back(series->runs.empty() ? "failed" : show(*series));
  }
  return line;
}

std::string times(double value) { return std::isnan(value) ? "-" : fmt::format("{:.2f}", value); }
std::string mark(bool met) { return met ? "met" : "MISSED"; }

void print_throughput(const Results& results, const Workload& workload) {
  std::vector<Line> lines{with_names({"callers", "loops"}, results)};
  lines[0].insert(lines[0].end(), {"× Asio", "× peer", "target"});
  const Cell* last = nullptr;
  for (const Cell& cell : results.throughput) {
    if (cell.workload != &workload) continue;
    last = &cell;
    Line line = with_figures(
        {fmt::to_string(cell.callers), fmt::to_string(cell.loop_threads)}, cell,
        [&](const Series& series) {
          return fmt::format(
              "{} ±{:.0f}%{}", compact(series.throughput()), series.spread() * 100,
              workload.write_percent == 100 ? "" : fmt::format(" ({})", series.readers));
        });
    const double to_peer = ratio(cell.copool(), cell.fastest_peer());
    const double target = peer_target(cell);
    line.insert(
        line.end(),
        {times(ratio(cell.copool(), cell.fastest_baseline())), times(to_peer),
         std::isnan(to_peer) ? "-" : fmt::format("{} {}", target, mark(to_peer >= target))});
    lines.push_back(std::move(line));
  }
  std::string caption = fmt::format("{} (`{}`): calls a second", workload.title, workload.name);
  for (const auto& series : last->series) {
    if (series->contender->part != Part::Limit || series->runs.empty()) continue;
    caption += fmt::format("; {} {}", series->contender->name, compact(series->throughput()));
  }
  print_table(caption, lines);
}

void print_costs(const Results& results, const std::vector<const Cell*>& cells) {
  std::vector<Line> lines{with_names({"workload"}, results)};
  for (const Cell* cell : cells) {
    lines.push_back(with_figures({std::string(cell->workload->name)}, *cell, [](const Series& one) {
      return fmt::format("{} / {:.1f} / {:.0f}", compact(one.median("cpu_us_per_call")),
                         one.median("lag_p99_us") / 1000, one.median("peak_kib") / 1024);
    }));
  }
  print_table(fmt::format("CPU µs a call / p99 loop lag in ms / peak MB; callers {}, loops {}",
                          cells.front()->callers, cells.front()->loop_threads),
              lines);
}

void print_latency(const Results& results) {
  std::vector<Line> lines{with_names({"workload", "loops", "a second"}, results)};
  for (const Cell& cell : results.latency) {
    lines.push_back(with_figures(
        {std::string(cell.workload->name), fmt::to_string(cell.loop_threads), compact(cell.rate)},
        cell, [](const Series& one) {
          return fmt::format("{} / {} / {}", compact(one.median("p50_us") / 1000),
                             compact(one.median("p99_us") / 1000),
                             compact(one.median("p999_us") / 1000));
        }));
  }
  print_table("p50 / p99 / p99.9 in ms at a fixed arrival rate", lines);
}

void print_probes(const Results& results) {
  std::vector<Line> lines{{"figure", "median", "least", "most"}};
  for (const auto& [name, probe] : results.probes) {
    for (const auto& [figure, first] : probe.runs.front()) {
      const std::vector<double> values = probe.sorted(figure);
      lines.push_back({fmt::format("{}: {}", name, figure), compact(probe.median(figure)),
                       compact(values.front()), compact(values.back())});
    }
  }
  print_table("Probes", lines);
}

void print_verdicts(std::string_view caption, const std::vector<Verdict>& verdicts) {
  std::vector<Line> lines{{"figure", "measured", "target", "result"}};
  for (const Verdict& one : verdicts) {
    lines.push_back({one.what, compact(one.measured), one.target, mark(one.met)});
  }
  print_table(caption, lines);
}

void write_file(const fs::path& path, const std::string& content) {
  if (!(std::ofstream(path) << content << std::flush)) fail("cannot write {}", path.native());
  fmt::print("Wrote {}\n", path.native());
}

}  // namespace

void report(const Options& options, const Results& results) {
  fmt::print("{}.\nA sync takes {:.2f} ms{}.\n", results.machine, results.sync_ms,
             results.sync_ms < 0.1 || results.sync_ms > 1
                 ? ", outside the 0.1 to 1 ms that the write targets assume"
                 : "");
  fmt::print("The run took {:.0f} s, and a hypervisor stole {:.1f}% of the CPU time.\n",
             results.seconds, results.stolen * 100);

  const std::vector<const Cell*> headline = results.headline(options);
  if (!headline.empty()) {
    fmt::print(
        "Medians of {} × {} s, ± half their range, (readers). The ratios are copool over the "
        "faster\nAsio baseline, and over the fastest peer of all, which has the target.\n",
        options.repeats, options.duration);
    for (const Workload* workload : options.workloads) print_throughput(results, *workload);
    print_costs(results, headline);
  }
  print_latency(results);
  print_probes(results);
  std::vector<Verdict> verdicts = other_verdicts(results);
  print_verdicts("Other targets", verdicts);
  std::ranges::move(cell_verdicts(results), std::back_inserter(verdicts));

  fmt::print("\n{} of {} targets met.\n", std::ranges::count_if(verdicts, &Verdict::met),
             verdicts.size());
  for (const Contender* contender : results.not_run) {
    fmt::print("Not run, and in no ratio: {} ({}), whose toolchain was missing at the build.\n",
               contender->name, contender->title);
  }
  for (const std::string& failure : results.failures) fmt::print("FAILED {}\n", failure);
  write_file(options.output / "results.json", to_json(results, verdicts));
  if (!headline.empty()) {
    write_file(options.output / "results.svg", chart::document(results, headline));
  }
}

}  // namespace bench
