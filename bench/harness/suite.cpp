// Decides what runs, in which order, and runs it.

#include "child.hpp"
#include "contenders/built_in.hpp"
#include "harness/results.hpp"
#include "harness/site.hpp"

#include <sys/utsname.h>

#include <sstream>
#include <thread>

namespace bench {
namespace {

volatile std::sig_atomic_t interrupted = 0;

std::string describe_machine() {
  std::ifstream info("/proc/cpuinfo");
  std::string cpu = "unknown CPU";
  for (std::string line; std::getline(info, line);) {
    if (line.starts_with("model name")) cpu = line.substr(line.find(':') + 2);
  }
  utsname system{};
  uname(&system);
  return fmt::format("{} cores of {}, {} {}, SQLite {}, {}", std::thread::hardware_concurrency(),
                     cpu, system.sysname, system.release, sqlite3_libversion(), __VERSION__);
}

/// The time for which a hypervisor has kept the cores from this machine, summed over them.
double stolen_seconds() {
  std::ifstream stat("/proc/stat");
  std::string label;
  stat >> label;
  double ticks = 0;
  for (int column = 0; column < 8; ++column) stat >> ticks;
  return ticks / static_cast<double>(sysconf(_SC_CLK_TCK));
}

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

/// One contender in one cell.
struct Job {
  Plan plan;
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
    for (const Contender* contender : options_.contenders) {
      const bool built = contender->program.empty() || fs::exists(beside(contender->program));
      (built ? results_.ran : results_.not_run).push_back(contender);
    }
    measure_throughput();
    if (options_.latency_duration > 0) measure_latency();
    run_probes();
    if (terminal_) fmt::print(stderr, "\r\33[K");
    results_.seconds = seconds_since(start_);
    results_.stolen =
        (stolen_seconds() - stolen_before) / results_.seconds / std::thread::hardware_concurrency();
    return std::move(results_);
  }

 private:
  std::string beside(std::string_view program) const {
    return options_.program.parent_path() / program;
  }

  Plan plan_for(const Contender& contender, const Cell& cell, double seconds) const {
    const Workload& work = *cell.workload;
    return {.contender = std::string(contender.name),
            .database = site_.file(),
            .read_sql = std::string(work.read_sql),
            .slow_sql = std::string(work.beside_slow_read ? slow_sql : ""),
            .write_sql = std::string(write_sql),
            .reader_pragmas = std::string(reader_pragmas),
            .writer_pragmas = fmt::format(writer_pragmas, work.durable ? "FULL" : "NORMAL"),
            .keys = item_count - work.rows + 1,
            .rows = work.rows,
            .write_percent = work.write_percent,
            .durable = work.durable,
            .batched = work.batched && contender.part == Part::Subject,
            .readers = contender.part == Part::Subject ? options_.readers : 1,
            .callers = contender.part == Part::Limit ? 1 : cell.callers,
            .loop_threads = contender.has_loop ? cell.loop_threads : 0,
            .rate = cell.rate,
            .warm_up = std::min(seconds / 5, 0.5),
            .seconds = seconds};
  }

  /// Adds a contender to a cell, and a job for it unless another cell has the very same plan.
  static void enter(std::vector<Job>& jobs, Cell& cell, const Contender& contender, Plan plan) {
    const std::vector<std::string> arguments = plan.to_arguments();
    auto job = std::ranges::find_if(jobs, [&](const Job& other) {
      return other.series->contender == &contender && other.plan.to_arguments() == arguments;
    });
    if (job == jobs.end()) {
      const int readers = plan.readers;
      job = jobs.insert(job, {std::move(plan),
                              fmt::format("{} {} callers={} loop-threads={}", contender.name,
                                          cell.workload->name, cell.callers, cell.loop_threads),
                              std::make_shared<Series>(&contender, readers)});
    }
    cell.series.push_back(job->series);
  }

  void measure_throughput() {
    std::vector<Job> jobs;
    for (const Workload* workload : options_.workloads) {
      for (const int loop_threads : options_.loop_threads) {
        for (const int callers : options_.callers) {
          Cell& cell = results_.throughput.emplace_back(workload, callers, loop_threads);
          for (const Contender* contender : results_.ran) {
            if (contender->part == Part::Limit && workload->beside_slow_read) continue;
            enter(jobs, cell, *contender, plan_for(*contender, cell, options_.duration));
          }
        }
      }
    }
    const auto of_peer = [](const Job& job) { return job.series->contender->is_peer(); };
    begin_stage("pool sizes", static_cast<std::size_t>(std::ranges::count_if(jobs, of_peer)));
    for (Job& job : jobs) {
      if (!of_peer(job)) continue;
      step(job.label);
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
        trial.plan.seconds /= 2;
        trial.plan.warm_up /= 2;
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
    for (const Workload* workload : options_.workloads) {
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
        plan.warm_up = std::min(options_.duration / 5, 0.5);
        enter(jobs, cell, *series->contender, std::move(plan));
      }
    }
    repeat("latency", jobs);
  }

  /// A round runs every job once, so that the contenders of a cell are measured side by side and
  /// its repeats far apart. Every other round runs backwards.
  void repeat(std::string_view stage, std::vector<Job>& jobs) {
    begin_stage(stage, jobs.size() * static_cast<std::size_t>(options_.repeats));
    for (int round = 0; round < options_.repeats; ++round) {
      for (const Job& job : jobs) {
        step(job.label);
        if (auto figures = measure(job)) job.series->runs.push_back(std::move(*figures));
      }
      std::ranges::reverse(jobs);
    }
  }

  std::optional<Figures> measure(const Job& job) {
    auto measured = attempt(job.label, [&] {
      Figures figures = launch(job);
      site_.check_writes(figures);
      if (!job.series->contender->program.empty() &&
          figures.at("sqlite_version") != sqlite3_libversion_number()) {
        fail("it uses another SQLite, {}", figures.at("sqlite_version"));
      }
      figures["per_second"] = figures.at("calls") / figures.at("seconds");
      figures["cpu_us_per_call"] = figures.at("cpu_seconds") / figures.at("calls") * 1e6;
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

  void run_probes() {
    std::vector<std::string_view> names;
    for (int round = 0; round < options_.repeats; ++round) {
      for (const Probe* probe : options_.probes) {
        if (round % probe->every == 0) names.push_back(probe->name);
      }
    }
    begin_stage("probes", names.size());
    for (const std::string_view name : names) {
      const std::string label(name);
      step(label);
      auto figures = attempt(label, [&] {
        return parse_figures(
            run_child({beside("copool_probe"), label, site_.file(), site_.scratch(),
                       fmt::to_string(options_.duration), fmt::to_string(options_.snapshot_mb)},
                      300 + 20 * options_.duration + options_.snapshot_mb));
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

  void begin_stage(std::string_view name, std::size_t steps) {
    stage_ = name;
    steps_ = steps;
    step_ = 0;
  }

  /// On a terminal, one line that changes; in a log, ten lines a stage.
  void step(const std::string& label) {
    const std::string line = fmt::format("[{:3.0f} s] {} {}/{}: {}", seconds_since(start_), stage_,
                                         step_ + 1, steps_, label);
    if (terminal_) {
      fmt::print(stderr, "\r\33[K{}", line);
    } else if (step_ % (steps_ / 10 + 1) == 0) {
      fmt::print(stderr, "{}\n", line);
    }
    ++step_;
  }

  const Options& options_;
  const Clock::time_point start_ = Clock::now();
  const bool terminal_ = isatty(STDERR_FILENO) != 0;
  Site site_;
  Results results_;
  std::string_view stage_;
  std::size_t steps_ = 0;
  std::size_t step_ = 0;
};

}  // namespace

Results run_suite(const Options& options) {
  // Unwinding removes the run's files, which can be gigabytes.
  for (const int number : {SIGINT, SIGTERM}) std::signal(number, [](int) { interrupted = 1; });
  return Suite(options).run();
}

}  // namespace bench
