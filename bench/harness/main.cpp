// The command line.

#include "contenders/built_in.hpp"
#include "harness/results.hpp"

#include <unistd.h>

#include <charconv>
#include <functional>
#include <ranges>

namespace bench {
namespace {

constexpr std::string_view usage = R"(Usage: ./dev bench [OPTIONS]

Measures copool beside its peers, and checks every answer. With no options it runs everything, in
about nine minutes. A LIST has commas between its entries. docs/benchmark.md has the method.

  --contenders LIST     who runs (all)
  --workloads LIST      what they run (all), or none
  --callers LIST        concurrent callers (1,8,64,1024)
  --loop-threads LIST   threads that run the event loop (1,2)
  --probes LIST         figures of copool alone, or all, or none (all, unless an option above
                        narrows the run); without an option above, only these probes run

  --duration SECONDS    of one throughput measurement (0.15)
  --latency SECONDS     of one measurement at a fixed arrival rate (0.4); 0 leaves them out
  --repeats N           measurements behind each median (3); the databases and snapshot probes are
                        slow, and run a third as often
  --long                --duration 1 --latency 3 --repeats 5 --pool-sizes 1,2,3,4,8,16: over an hour
  --rate N              arrivals a second (half the fastest peer's peak)
  --pool-sizes LIST     numbers of readers among which each peer's best is sought (1,2,4,8)
  --readers N           copool's readers (3, its default)
  --snapshot-mb N       size of the database in the snapshot probe (1024)

  --database FILE       where to make the database, which chooses the disk; FILE must not exist,
                        and is removed afterwards (in the build folder)
  --output FOLDER       for results.json and results.svg (the build folder)
  --profile             for a profiler: measure once, in this process, with no latency or probes:
                          perf record -g build/release/bench/copool_bench --profile --duration 5
                            --contenders copool --workloads point --callers 64 --loop-threads 1

The exit status is 1 if a call failed or an answer was wrong. A missed target does not change it.
)";

void print_help() {
  const auto list = [](std::string_view heading, const auto& entries) {
    fmt::print("\n{}:\n", heading);
    for (const auto& entry : entries) fmt::print("  {:14}{}\n", entry.name, entry.title);
  };
  fmt::print("{}", usage);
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

/// False if there is no such option.
bool set(Options& options, std::string_view name, std::string_view value) {
  const std::map<std::string_view, std::function<void()>> setters{
      {"--contenders", [&] { options.contenders = choose(value, contenders); }},
      {"--workloads", [&] { options.workloads = choose(value, workloads); }},
      {"--probes", [&] { options.probes = choose(value, probes); }},
      {"--callers", [&] { options.callers = numbers(value, 100'000); }},
      {"--loop-threads", [&] { options.loop_threads = numbers(value, 256); }},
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
  options.contenders = choose("all", contenders);
  options.workloads = choose("all", workloads);

  std::map<std::string_view, bool> given;
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const std::string_view word = arguments[i];
    const std::string_view name = word.substr(0, word.find('='));
    given[name] = true;
    if (word == "--long") {
      options.duration = 1;
      options.latency_duration = 3;
      options.repeats = 5;
      options.pool_sizes = {1, 2, 3, 4, 8, 16};
    } else if (word == "--profile") {
      options.in_process = true;
      options.repeats = 1;
      options.latency_duration = 0;
    } else {
      std::string_view value;
      if (name != word) {
        value = word.substr(name.size() + 1);
      } else if (i + 1 < arguments.size()) {
        value = arguments[++i];
      }
      if (!set(options, name, value)) fail("there is no option {}; try --help", name);
    }
  }

  const bool narrowed = given["--contenders"] || given["--workloads"] || given["--callers"] ||
                        given["--loop-threads"] || given["--profile"];
  if (!given["--probes"] && !narrowed) options.probes = choose("all", probes);
  if (given["--probes"] && !narrowed && !options.probes.empty()) options.workloads.clear();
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
    return child_main([&] { return measure_built_in(Plan::from_arguments(arguments)); });
  }
  if (has("--help") || has("-h")) {
    print_help();
    return 0;
  }
  try {
    const Options options = parse(arguments);
    const Results results = run_suite(options);
    report(options, results);
    return results.failures.empty() ? 0 : 1;
  } catch (const std::exception& error) {
    fmt::print(stderr, "copool_bench: {}\n", error.what());
    return 2;
  }
}
