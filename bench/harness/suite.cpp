// Decides what runs, in which order, and runs it.

#include "child.hpp"
#include "contenders/built_in.hpp"
#include "harness/large_database.hpp"
#include "harness/machine.hpp"
#include "harness/progress.hpp"
#include "harness/results.hpp"
#include "harness/site.hpp"

#include <sstream>

namespace bench {
namespace {

volatile std::sig_atomic_t interrupted = 0;

/// A line that is not a figure, such as one that copool logged, is passed on.
Figures parse_figures(const std::string& output) {
  Figures figures;
  std::istringstream lines(output);
  for (std::string line; std::getline(lines, line);) {
    std::istringstream words(line);
    std::string name;
    if (double value = 0; words >> name >> value && words.eof()) {
      figures[name] = value;
    } else {
      fmt::print(stderr, "\n{}\n", line);
    }
  }
  return figures;
}

/// Throws unless the contender had the same SQLite as the harness, with the same setting.
void check_sqlite(const Figures& run, const Plan& plan) {
  if (run.at("sqlite_version") != sqlite3_libversion_number()) {
    fail("it uses another SQLite, {}", run.at("sqlite_version"));
  }
  if (plan.tuned != 0 && run.at("sqlite_peak_bytes") != 0) {
    fail("SQLite's memory statistics were still on");
  }
}

void add_derived_figures(Figures& run, const Contender& contender) {
  run["per_second"] = run.at("calls") / run.at("seconds");
  run["cpu_us_per_call"] = run.at("cpu_seconds") / run.at("calls") * 1e6;
  run["peak_mb"] = run.at("peak_kib") / 1024;
  if (contender.part != Part::Limit) run["lag_p99_ms"] = run.at("lag_p99_us") / 1000;
  if (run.contains("inline_reads") && run.at("reads") > 0) {
    run["inline_percent"] = run.at("inline_reads") / run.at("reads") * 100;
  }
  if (run.contains("commits") && run.at("commits") > 0) {
    run["writes_per_commit"] = run.at("writes") / run.at("commits");
  }
}

/// One contender in one cell.
struct Job {
  Plan plan;
  Data data;
  std::string label;
  std::shared_ptr<Series> series;
};

class Suite {
 public:
  explicit Suite(const Options& options) : options_(options), site_(options.database) {}

  Results run() && {
    const double stolen_before = stolen_seconds();
    results_.machine = describe_machine();
    results_.sync_ms = site_.sync_ms();
    make_large_database();
    measure_throughput();
    if (options_.latency_duration > 0) measure_latency();
    run_probes();
    progress_.finish();
    results_.seconds = progress_.seconds();
    results_.stolen =
        (stolen_seconds() - stolen_before) / results_.seconds / std::thread::hardware_concurrency();
    return std::move(results_);
  }

 private:
  std::string beside(std::string_view program) const {
    return options_.program.parent_path() / program;
  }

  void make_large_database() {
    const auto is_small = [](const Selection& cell) { return cell.workload->data == Data::Small; };
    if (std::ranges::all_of(options_.cells, is_small)) return;
    large_.emplace(site_.scratch() + "/large.db", options_.large_items);
    results_.large_mb = large_->megabytes();
    can_be_cold_ = large_->can_be_cold();
  }

  void note_not_run(std::string what) {
    if (std::ranges::count(results_.not_run, what) == 0)
      results_.not_run.push_back(std::move(what));
  }

  Plan plan_for(const Contender& contender, const Cell& cell, double seconds) const {
    const Workload& work = *cell.workload;
    const bool small = work.data == Data::Small;
    return {.contender = std::string(contender.name),
            .database = small ? site_.file() : large_->file(),
            .read_sql = std::string(work.read_sql),
            .slow_sql = std::string(work.beside_slow_read ? slow_sql : ""),
            .write_sql = std::string(write_sql),
            .reader_pragmas = std::string(reader_pragmas),
            .writer_pragmas = fmt::format(writer_pragmas, work.durable ? "FULL" : "NORMAL"),
            .keys = (small ? item_count : options_.large_items) - work.rows + 1,
            .rows = work.rows,
            .write_percent = work.write_percent,
            .durable = work.durable,
            .batched = work.batched && contender.part == Part::Closure,
            .tuned = options_.tuned,
            .readers = contender.is_copool() ? options_.readers : 1,
            .callers = contender.part == Part::Limit ? 1 : cell.callers,
            .loop_threads = contender.has_loop ? cell.loop_threads : 0,
            .rate = cell.rate,
            .warm_up = std::min(seconds / 5, 0.1),
            .seconds = seconds};
  }

  /// Adds a contender to a cell, and a job for it unless another cell has the very same plan.
  static void enter(std::vector<Job>& jobs, Cell& cell, const Contender& contender, Plan plan) {
    const std::vector<std::string> arguments = plan.to_arguments();
    auto job = std::ranges::find_if(jobs, [&](const Job& other) {
      return other.data == cell.workload->data && other.plan.to_arguments() == arguments;
    });
    if (job == jobs.end()) {
      const int readers = plan.readers;
      job = jobs.insert(job, {std::move(plan), cell.workload->data,
                              fmt::format("{} {} callers={} loop-threads={}", contender.name,
                                          cell.workload->name, cell.callers, cell.loop_threads),
                              std::make_shared<Series>(&contender, readers)});
    }
    cell.series.push_back(job->series);
  }

  void measure_throughput() {
    std::vector<Job> jobs;
    for (const Selection& chosen : options_.cells) {
      const Workload& workload = *chosen.workload;
      if (workload.data == Data::Cold && !can_be_cold_) {
        note_not_run(fmt::format("{}, since this file system keeps files in memory; try --database",
                                 workload.name));
        continue;
      }
      Cell& cell = results_.throughput.emplace_back(&workload, chosen.callers, chosen.loop_threads);
      for (const Contender* contender : chosen.contenders) {
        if (!contender->program.empty() && !fs::exists(beside(contender->program))) {
          note_not_run(
              fmt::format("{}, whose toolchain was missing at the build", contender->name));
        } else if (contender->runs(workload)) {
          enter(jobs, cell, *contender, plan_for(*contender, cell, options_.duration));
        }
      }
    }
    const auto of_peer = [](const Job& job) { return job.series->contender->is_peer(); };
    progress_.begin_stage("pool sizes",
                          static_cast<std::size_t>(std::ranges::count_if(jobs, of_peer)));
    for (Job& job : jobs) {
      if (!of_peer(job)) continue;
      progress_.step(job.label);
      job.series->readers = job.plan.readers = best_size(job);
    }
    repeat("throughput", jobs);
  }

  /// Tries every pool size that the callers could fill, then the best two again.
  int best_size(const Job& job) {
    if (job.plan.write_percent == 100) return 1;
    const int slow = job.plan.slow_sql.empty() ? 0 : 1;
    std::vector<std::pair<double, int>> scores;
    for (const int size : options_.pool_sizes) {
      const int useful = std::clamp(size, 1 + slow, job.plan.callers + slow);
      if (scores.empty() || scores.back().second != useful) scores.emplace_back(0, useful);
    }
    for (; scores.size() > 1; scores.resize(scores.size() > 2 ? 2 : 1)) {
      for (auto& [score, size] : scores) {
        Job trial = job;
        trial.plan.readers = size;
        trial.plan.seconds = std::max(job.plan.seconds / 8, std::min(job.plan.seconds / 2, 0.1));
        trial.plan.warm_up = trial.plan.seconds / 5;
        if (const auto figures = measure(trial)) score += figures->at("per_second");
      }
      std::ranges::sort(scores, std::greater());
    }
    return scores.front().second;
  }

  /// The cell of a workload in which a peer (or copool, if it runs alone) was fastest.
  std::pair<const Cell*, const Series*> peak_of(const Workload* workload) const {
    std::pair<const Cell*, const Series*> peak;
    for (const Cell& cell : results_.throughput) {
      const Series* best = cell.fastest_peer() != nullptr ? cell.fastest_peer() : cell.copool();
      if (cell.workload != workload || best == nullptr) continue;
      if (peak.second == nullptr || best->throughput() > peak.second->throughput()) {
        peak = {&cell, best};
      }
    }
    return peak;
  }

  void measure_latency() {
    std::vector<Job> jobs;
    for (const Workload& each : workloads) {
      const Workload* workload = &each;
      const auto [peak, pacer] = peak_of(workload);
      if (peak == nullptr) continue;
      const double rate = options_.rate > 0 ? options_.rate : std::ceil(pacer->throughput() / 2);
      // Arrivals overlap, so they get the pool sizes found for the most callers.
      const Cell* busiest = peak;
      for (const Cell& other : results_.throughput) {
        if (other.workload == workload && other.loop_threads == peak->loop_threads &&
            other.callers > busiest->callers) {
          busiest = &other;
        }
      }
      Cell& cell = results_.latency.emplace_back(workload, busiest->callers, peak->loop_threads,
                                                 rate, pacer->contender);
      for (const auto& series : busiest->series) {
        if (series->contender->part == Part::Limit) continue;
        Plan plan = plan_for(*series->contender, cell, options_.latency_duration);
        plan.readers = series->readers;
        plan.warm_up = std::min(options_.duration / 5, 0.1);
        enter(jobs, cell, *series->contender, std::move(plan));
      }
    }
    repeat("latency", jobs);
  }

  /// A round runs every job once, so that the contenders of a cell are measured side by side and
  /// its repeats far apart. Every other round runs backwards.
  void repeat(std::string_view stage, std::vector<Job>& jobs) {
    progress_.begin_stage(stage, jobs.size() * static_cast<std::size_t>(options_.repeats));
    for (int round = 0; round < options_.repeats; ++round) {
      for (const Job& job : jobs) {
        progress_.step(job.label);
        if (auto figures = measure(job)) {
          (*figures)["round"] = round;
          job.series->runs.push_back(std::move(*figures));
        }
      }
      std::ranges::reverse(jobs);
    }
  }

  std::optional<Figures> measure(const Job& job) {
    auto measured = attempt(job.label, [&] {
      if (job.data == Data::Large) large_->warm();
      const std::jthread evictor = job.data == Data::Cold ? large_->keep_cold() : std::jthread();
      Figures figures = launch(job);
      site_.check_writes(figures);
      check_sqlite(figures, job.plan);
      add_derived_figures(figures, *job.series->contender);
      return figures;
    });
    site_.reset();
    return measured;
  }

  Figures launch(const Job& job) const {
    const std::string_view program = job.series->contender->program;
    if (program.empty() && options_.in_process) return measure_built_in(job.plan);
    std::vector<std::string> command = job.plan.to_arguments();
    if (program.empty()) {
      command.insert(command.begin(), {options_.program, "--child"});
    } else {
      command.insert(command.begin(), beside(program));
    }
    return parse_figures(run_child(std::move(command), 60 + 20 * job.plan.seconds));
  }

  std::vector<std::string> probe_command(const std::string& name) const {
    if (name == "server") {
      return {COPOOL_BENCH_SERVER_SCRIPT, COPOOL_BENCH_SERVER, site_.scratch(),
              fmt::format("{:.0f}", std::ceil(options_.duration))};
    }
    return {beside("copool_probe"),
            name,
            site_.file(),
            site_.scratch(),
            fmt::to_string(options_.duration),
            fmt::to_string(options_.snapshot_mb)};
  }

  void run_probes() {
    std::vector<std::string_view> names;
    for (int round = 0; round < options_.repeats; ++round) {
      for (const Probe* probe : options_.probes) {
        if (round % probe->every == 0) names.push_back(probe->name);
      }
    }
    progress_.begin_stage("probes", names.size());
    for (const std::string_view name : names) {
      const std::string label(name);
      progress_.step(label);
      auto figures = attempt(label, [&] {
        return parse_figures(
            run_child(probe_command(label), 300 + 20 * options_.duration + options_.snapshot_mb));
      });
      if (figures) results_.probes[name].runs.push_back(std::move(*figures));
      site_.reset();
    }
  }

  /// A failure is reported and fails the run, but does not lose the other figures.
  std::optional<Figures> attempt(const std::string& label, auto action) {
    std::optional<Figures> figures;
    try {
      figures = action();
    } catch (const std::exception& error) {
      results_.failures.push_back(fmt::format("{}: {}", label, error.what()));
    }
    if (interrupted != 0) fail("interrupted");
    if (!figures) fmt::print(stderr, "\nFAILED {}\n", results_.failures.back());
    return figures;
  }

  const Options& options_;
  Progress progress_;
  Site site_;
  std::optional<LargeDatabase> large_;
  bool can_be_cold_ = false;
  Results results_;
};

}  // namespace

Results run_suite(const Options& options) {
  // Unwinding removes the run's files, which can be gigabytes.
  for (const int number : {SIGINT, SIGTERM}) std::signal(number, [](int) { interrupted = 1; });
  return Suite(options).run();
}

}  // namespace bench
