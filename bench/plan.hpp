#pragma once

// What passes between the harness and the child process that measures one contender in one cell.
// The plan goes down as `name=value` arguments, and figures come back as `name value` lines. The
// Rust and Go peers speak the same protocol.

#include <spdlog/fmt/fmt.h>

#include <chrono>
#include <cstdint>
#include <cstdio>
#include <fstream>
#include <map>
#include <span>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace bench {

using Clock = std::chrono::steady_clock;
using Figures = std::map<std::string, double>;

template <class... Args>
[[noreturn]] void fail(fmt::format_string<Args...> format, Args&&... args) {
  throw std::runtime_error(fmt::format(format, std::forward<Args>(args)...));
}

inline double seconds_since(Clock::time_point start) {
  return std::chrono::duration<double>(Clock::now() - start).count();
}

inline Clock::duration from_seconds(double seconds) {
  return std::chrono::duration_cast<Clock::duration>(std::chrono::duration<double>(seconds));
}

/// A number from /proc/self/status, such as "VmHWM" in KiB.
inline double process_status(std::string_view field) {
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with(field)) return std::stod(line.substr(field.size() + 1));
  }
  fail("/proc/self/status has no {}", field);
}

struct Plan {
  std::string contender;
  std::string database;
  std::string read_sql;
  std::string slow_sql;  ///< If not empty, one more caller runs this over and over.
  std::string write_sql;
  std::string reader_pragmas;
  std::string writer_pragmas;
  int keys = 0;  ///< A call's key is below this.
  int rows = 0;  ///< How many a read must give.
  int write_percent = 0;
  int durable = 1;
  int batched = 0;
  int tuned = 1;  ///< Whether SQLite's memory statistics are off, as after `tune_sqlite`.
  int readers = 1;
  int callers = 1;
  int loop_threads = 1;
  double rate = 0;  ///< Arrivals a second; 0 for callers that call as fast as they can.
  double warm_up = 0;
  double seconds = 0;

  std::vector<std::string> to_arguments() const {
    std::vector<std::string> arguments;
    each_field(*this, [&](std::string_view name, const auto& value) {
      arguments.push_back(fmt::format("{}={}", name, value));
    });
    return arguments;
  }

  static Plan from_arguments(std::span<char*> arguments) {
    std::map<std::string_view, std::string> given;
    for (const std::string_view argument : arguments) {
      const std::size_t equals = argument.find('=');
      given[argument.substr(0, equals)] = argument.substr(equals + 1);
    }
    Plan plan;
    each_field(plan, [&]<class T>(std::string_view name, T& value) {
      if (!given.contains(name)) fail("the plan has no {}; copool_bench runs this program", name);
      if constexpr (std::is_arithmetic_v<T>) {
        value = static_cast<T>(std::stod(given[name]));
      } else {
        value = given[name];
      }
    });
    return plan;
  }

 private:
  static void each_field(auto& plan, auto visit) {
    visit("contender", plan.contender);
    visit("database", plan.database);
    visit("read_sql", plan.read_sql);
    visit("slow_sql", plan.slow_sql);
    visit("write_sql", plan.write_sql);
    visit("reader_pragmas", plan.reader_pragmas);
    visit("writer_pragmas", plan.writer_pragmas);
    visit("keys", plan.keys);
    visit("rows", plan.rows);
    visit("write_percent", plan.write_percent);
    visit("durable", plan.durable);
    visit("batched", plan.batched);
    visit("tuned", plan.tuned);
    visit("readers", plan.readers);
    visit("callers", plan.callers);
    visit("loop_threads", plan.loop_threads);
    visit("rate", plan.rate);
    visit("warm_up", plan.warm_up);
    visit("seconds", plan.seconds);
  }
};

/// The body of a child's `main`: prints what `measure` gives, or why it failed.
int child_main(auto measure) {
  try {
    for (const auto& [name, value] : measure()) fmt::print("{} {}\n", name, value);
    return 0;
  } catch (const std::exception& error) {
    fmt::print(stderr, "{}\n", error.what());
    return 1;
  }
}

}  // namespace bench
