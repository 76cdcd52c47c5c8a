#pragma once

// What a reader of the results must know about the machine.

#include "sqlite.hpp"

#include <sys/utsname.h>
#include <unistd.h>

#include <thread>

namespace bench {

inline std::string describe_machine() {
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
inline double stolen_seconds() {
  std::ifstream stat("/proc/stat");
  std::string label;
  stat >> label;
  double ticks = 0;
  for (int column = 0; column < 8; ++column) stat >> ticks;
  return ticks / static_cast<double>(sysconf(_SC_CLK_TCK));
}

}  // namespace bench
