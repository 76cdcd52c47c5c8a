#pragma once

#include "harness/catalog.hpp"

#include <filesystem>
#include <vector>

namespace bench {

namespace fs = std::filesystem;

/// A cell to measure, and who runs in it.
struct Selection {
  const Workload* workload = nullptr;
  int callers = 0;
  int loop_threads = 1;
  std::vector<const Contender*> contenders;
};

/// The defaults are for a whole run in about nine minutes on two cores.
struct Options {
  std::vector<Selection> cells;
  std::vector<const Probe*> probes;
  std::vector<int> pool_sizes = {1, 2, 4, 8};
  int readers = 3;
  int repeats = 5;
  double duration = 1;
  double latency_duration = 0;
  double rate = 0;
  int large_items = 5'000'000;
  bool tuned = true;
  int snapshot_mb = 1024;
  bool in_process = false;
  fs::path database;
  fs::path output;
  fs::path program;  ///< This executable.
};

}  // namespace bench
