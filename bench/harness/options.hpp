#pragma once

#include "harness/catalog.hpp"

#include <filesystem>
#include <vector>

namespace bench {

namespace fs = std::filesystem;

/// The defaults are for a whole run in about nine minutes on two cores.
struct Options {
  std::vector<const Contender*> contenders;
  std::vector<const Workload*> workloads;
  std::vector<const Probe*> probes;
  std::vector<int> callers = {1, 8, 64, 1024};
  std::vector<int> loop_threads = {1, 2};
  std::vector<int> pool_sizes = {1, 2, 4, 8};
  int readers = 3;
  int repeats = 3;
  double duration = 0.15;
  double latency_duration = 0.4;
  double rate = 0;
  int snapshot_mb = 1024;
  bool in_process = false;
  fs::path database;
  fs::path output;
  fs::path program;  ///< This executable.
};

}  // namespace bench
