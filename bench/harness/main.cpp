// The command line.

#include "contenders/built_in.hpp"
#include "harness/results.hpp"

#include <unistd.h>

#include <charconv>
#include <functional>
#include <optional>
#include <ranges>

namespace bench {
namespace {

constexpr std::string_view usage = R"(Usage: ./dev bench [OPTIONS]

Measures copool beside its peers, and checks every answer. With no options it runs the published
cells and the server probe, in about nine minutes. A LIST has commas between its entries.
docs/benchmark.md has the method.

  --cells LIST          which of the published cells run (all)
  --contenders LIST     who runs, in place of each cell's own contenders
  --probes LIST         figures of copool alone, or all, or none (server, unless another option
                        chooses cells or contenders); without such an option, only these probes run

Any of these three runs every combination, with every contender, in place of the published cells:
  --workloads LIST      what they run (all), or none
  --callers LIST        concurrent callers (1,8,64,1024)
  --loop-threads LIST   threads that run the event loop (1)

  --duration SECONDS    of one throughput measurement (1)
  --latency SECONDS     of one measurement at a fixed arrival rate (0, which leaves them out)
  --repeats N           rounds behind each median (5); the databases, migrations and snapshot
                        probes are slow, and run a third as often
  --quick               for development: --duration 0.1 --repeats 3 --pool-sizes 1,2
                        --large-items 1000000 --snapshot-mb 64
  --long                every combination and probe, with --loop-threads 1,2 --latency 3
                        --pool-sizes 1,2,3,4,8,16: about two hours
  --no-tune             leave SQLite's memory statistics on, for every contender
  --large-items N       rows in the large database (5000000)
  --rate N              arrivals a second (half the fastest peer's peak)
  --pool-sizes LIST     numbers of readers among which each peer's best is sought (1,2,4,8)
  --readers N           copool's readers (3, its default)
  --snapshot-mb N       size of the database in the snapshot probe (1024)

  --database FILE       where to make the database, which chooses the disk; FILE must not exist,
                        and is removed afterwards (in the build folder)
  --output FOLDER       for results.md, results.json and results.svg (the build folder)
  --profile             for a profiler: measure once, in this process, with no latency or probes:
                          perf record -g build/release/bench/copool_bench --profile --duration 5
                            --cells point-64 --contenders copool-statement

The exit status is 1 if a call failed or an answer was wrong. A missed target does not change it.
)";

void print_help() {
  const auto list = [](std::string_view heading, const auto& entries) {
    fmt::print("\n{}:\n", heading);
    for (const auto& entry : entries) fmt::print("  {:18}{}\n", entry.name, entry.title);
  };
  fmt::print("{}", usage);
  fmt::print("\nPublished cells, each a workload and a number of callers:\n");
  for (const PublishedCell& cell : published_cells) fmt::print("  {}\n", cell.name);
  list("Contenders", contenders);
  list("Workloads", workloads);
  list("Probes", probes);
}

template <class T>
T number(std::string_view text, T least, T most) {
  T value{};
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  if (error != std::errc() || end != text.data() + text.size() || std::isnan(value) ||
      value < least || value > most) {
    fail("\"{}\" is not a number from {} to {}", text, least, most);
  }
  return value;
}

/// The entries of a list, in order and without duplicates.
template <class T>
std::vector<T> list_of(std::string_view list, auto parse) {
  if (list.empty()) fail("the list is empty");
  std::vector<T> values;
  for (const auto word : std::views::split(list, ',')) {
    values.push_back(parse(std::string_view(word.begin(), word.end())));
  }
  std::ranges::sort(values);
  values.erase(std::ranges::unique(values).begin(), values.end());
  return values;
}

std::vector<int> numbers(std::string_view list, int most) {
  return list_of<int>(list, [&](std::string_view word) { return number(word, 1, most); });
}

template <class T, std::size_t N>
std::vector<const T*> choose(std::string_view list, const std::array<T, N>& known) {
  if (list == "none") return {};
  if (list == "all") {
    std::vector<const T*> all;
    all.reserve(N);
    for (const T& entry : known) all.push_back(&entry);
    return all;
  }
  return list_of<const T*>(list, [&](std::string_view word) {
    const auto found = std::ranges::find(known, word, &T::name);
    if (found == known.end()) fail("\"{}\" is not one that --help lists", word);
    return &*found;
  });
}

/// What the command line says about which cells run.
struct Choice {
  std::vector<const PublishedCell*> published = choose("all", published_cells);
  std::optional<std::vector<const Contender*>> who;
  std::vector<const Workload*> work = choose("all", workloads);
  std::vector<int> callers = {1, 8, 64, 1024};
  std::vector<int> loop_threads = {1};
};

std::vector<Selection> published(const Choice& choice) {
  std::vector<Selection> cells;
  for (const PublishedCell* cell : choice.published) {
    std::vector<const Contender*> own = choose(cell->contenders, contenders);
    for (const Contender& contender : contenders) {
      if (cell->all_peers && contender.is_peer()) own.push_back(&contender);
    }
    cells.emplace_back(choose(cell->workload, workloads).front(), cell->callers, 1,
                       choice.who.value_or(own));
  }
  return cells;
}

std::vector<Selection> every_combination(const Choice& choice) {
  std::vector<Selection> cells;
  for (const Workload* workload : choice.work) {
    for (const int loop_threads : choice.loop_threads) {
      for (const int callers : choice.callers) {
        cells.emplace_back(workload, callers, loop_threads,
                           choice.who.value_or(choose("all", contenders)));
      }
    }
  }
  return cells;
}

/// Applies an option that has no value. False if it is not one of those.
bool set_flag(Options& options, Choice& choice, std::string_view name) {
  if (name == "--quick") {
    options.duration = 0.1;
    options.repeats = 3;
    options.pool_sizes = {1, 2};
    options.large_items = 1'000'000;
    options.snapshot_mb = 64;
  } else if (name == "--long") {
    options.latency_duration = 3;
    options.pool_sizes = {1, 2, 3, 4, 8, 16};
    choice.loop_threads = {1, 2};
  } else if (name == "--profile") {
    options.in_process = true;
    options.repeats = 1;
    options.latency_duration = 0;
  } else if (name == "--no-tune") {
    options.tuned = false;
  } else {
    return false;
  }
  return true;
}

/// False if there is no such option.
bool set(Options& options, Choice& choice, std::string_view name, std::string_view value) {
  const std::map<std::string_view, std::function<void()>> setters{
      {"--cells", [&] { choice.published = choose(value, published_cells); }},
      {"--contenders", [&] { choice.who = choose(value, contenders); }},
      {"--workloads", [&] { choice.work = choose(value, workloads); }},
      {"--probes", [&] { options.probes = choose(value, probes); }},
      {"--callers", [&] { choice.callers = numbers(value, 100'000); }},
      {"--loop-threads", [&] { choice.loop_threads = numbers(value, 256); }},
      {"--large-items", [&] { options.large_items = number(value, 1000, 2'000'000'000); }},
      {"--pool-sizes", [&] { options.pool_sizes = numbers(value, 1024); }},
      {"--readers", [&] { options.readers = number(value, 1, 1024); }},
      {"--repeats", [&] { options.repeats = number(value, 1, 1000); }},
      {"--duration", [&] { options.duration = number(value, 0.001, 3600.0); }},
      {"--latency", [&] { options.latency_duration = number(value, 0.0, 3600.0); }},
      {"--rate", [&] { options.rate = number(value, 1.0, 1e7); }},
      {"--snapshot-mb", [&] { options.snapshot_mb = number(value, 1, 1'000'000); }},
      {"--database", [&] { options.database = fs::absolute(value); }},
      {"--output", [&] { options.output = fs::absolute(value); }},
  };
  const auto setter = setters.find(name);
  if (setter == setters.end()) return false;
  try {
    if (value.empty()) fail("a value is missing");
    setter->second();
  } catch (const std::exception& error) {
    fail("{}: {}", name, error.what());
  }
  return true;
}

Options parse(std::span<char*> arguments) {
  Options options;
  options.program = fs::read_symlink("/proc/self/exe");
  options.output = options.program.parent_path();
  options.database = options.output / fmt::format("bench-{}.db", getpid());

  Choice choice;
  std::map<std::string_view, bool> given;
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const std::string_view word = arguments[i];
    const std::string_view name = word.substr(0, word.find('='));
    given[name] = true;
    if (set_flag(options, choice, word)) continue;
    std::string_view value;
    if (name != word) {
      value = word.substr(name.size() + 1);
    } else if (i + 1 < arguments.size()) {
      value = arguments[++i];
    }
    if (!set(options, choice, name, value)) fail("there is no option {}; try --help", name);
  }

  const bool combine = given["--workloads"] || given["--callers"] || given["--loop-threads"];
  if (combine && given["--cells"]) {
    fail("--cells cannot be used with --workloads, --callers or --loop-threads");
  }
  const bool narrowed = combine || given["--cells"] || given["--contenders"] || given["--profile"];
  if (narrowed || options.probes.empty()) {
    const bool all = combine || (given["--long"] && !given["--cells"]);
    options.cells = all ? every_combination(choice) : published(choice);
  }
  if (!narrowed && !given["--probes"]) {
    options.probes = choose(given["--long"] ? "all" : "server", probes);
  }
  fs::create_directories(options.output);
  return options;
}

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  using namespace bench;
  const std::span arguments(argv + 1, argv + argc);
  const auto has = [&](std::string_view flag) {
    return std::ranges::find(arguments, flag) != arguments.end();
  };
  if (has("--child")) {
    return child_main([&] {
      const Plan plan = Plan::from_arguments(arguments);
      if (plan.tuned != 0) tune_built_in();
      return measure_built_in(plan);
    });
  }
  if (has("--help") || has("-h")) {
    print_help();
    return 0;
  }
  try {
    const Options options = parse(arguments);
    if (options.tuned) tune_built_in();  // for --profile, which measures in this process
    const Results results = run_suite(options);
    report(options, results);
    return results.failures.empty() ? 0 : 1;
  } catch (const std::exception& error) {
    fmt::print(stderr, "copool_bench: {}\n", error.what());
    return 2;
  }
}
