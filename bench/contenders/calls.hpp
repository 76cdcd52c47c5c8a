#pragma once

// Which calls are made, how their answers are checked, and how they are counted.

#include "plan.hpp"

#include <algorithm>
#include <cmath>
#include <ctime>
#include <utility>

namespace bench {

struct Row {
  std::int64_t value = 0;
  std::string name;
};
using Rows = std::vector<Row>;

enum class Query : std::uint8_t { Short, Slow };

struct Call {
  bool writes = false;
  std::int64_t key = 0;
};

/// The same pseudo-random sequence in every contender, from the SplitMix64 mixing function.
inline Call nth_call(const Plan& plan, std::uint64_t n) {
  std::uint64_t x = (n + 1) * 0x9e3779b97f4a7c15;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  x ^= x >> 31;
  return {std::cmp_less((x >> 32) % 100, plan.write_percent),
          static_cast<std::uint32_t>(x) % static_cast<std::uint32_t>(plan.keys)};
}

/// Every read gives consecutive items from `key` on, whose contents follow from their ids.
inline void check_rows(const Rows& rows, std::int64_t key, int count) {
  if (std::ssize(rows) != count) fail("read {} gave {} rows, not {}", key, rows.size(), count);
  for (std::int64_t id = key; const Row& row : rows) {
    if (row.value != id * 7 + 3 || row.name.size() != 24 || row.name.back() != '0' + id % 10) {
      fail("item {} was read as {}, \"{}\"", id, row.value, row.name);
    }
    ++id;
  }
}

/// What was acknowledged. The harness compares the writes with what the file holds.
struct Tally {
  std::int64_t calls = 0;
  std::int64_t writes = 0;
  std::int64_t key_sum = 0;

  void wrote(std::int64_t key, std::int64_t changed) {
    if (changed != 1) fail("write {} changed {} rows", key, changed);
    ++writes;
    key_sum += key;
  }

  Tally& operator+=(const Tally& other) {
    calls += other.calls;
    writes += other.writes;
    key_sum += other.key_sum;
    return *this;
  }
};

inline double cpu_seconds() {
  timespec time{};
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
  return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) / 1e9;
}

/// By nearest rank; 0 if there are no samples.
inline double percentile(std::vector<double>& samples, double fraction) {
  if (samples.empty()) return 0;
  const double rank = std::ceil(fraction * static_cast<double>(samples.size()));
  const auto nth = samples.begin() + static_cast<std::ptrdiff_t>(rank) - 1;
  std::ranges::nth_element(samples, nth);
  return *nth;
}

/// One stretch of load: the warm-up, or the measurement.
struct Phase {
  Clock::time_point start = Clock::now();
  double cpu_at_start = cpu_seconds();
  double seconds = 0;
  double cpu = 0;
  Tally tally;
  std::vector<double> latencies;
  std::vector<double> lags;

  void stop_clocks() {
    seconds = seconds_since(start);
    cpu = cpu_seconds() - cpu_at_start;
  }

  Figures figures(const Tally& warm_up) {
    return {
        {"calls", static_cast<double>(tally.calls)},
        {"seconds", seconds},
        {"cpu_seconds", cpu},
        {"writes", static_cast<double>(warm_up.writes + tally.writes)},
        {"reads", static_cast<double>(warm_up.calls + tally.calls - warm_up.writes - tally.writes)},
        {"key_sum", static_cast<double>(warm_up.key_sum + tally.key_sum)},
        {"p50_us", percentile(latencies, 0.5) * 1e6},
        {"p99_us", percentile(latencies, 0.99) * 1e6},
        {"p999_us", percentile(latencies, 0.999) * 1e6},
        {"lag_p99_us", percentile(lags, 0.99) * 1e6},
        {"peak_kib", process_status("VmHWM")}};
  }
};

}  // namespace bench
