#include "core/cpu.hpp"

#include <sched.h>

#include <algorithm>
#include <thread>

namespace copool::detail {

std::size_t usable_cores() noexcept {
  // hardware_concurrency counts cores that a container or taskset has taken away.
  cpu_set_t allowed;
  if (::sched_getaffinity(0, sizeof(allowed), &allowed) == 0) {
    return static_cast<std::size_t>(CPU_COUNT(&allowed));
  }
  return std::max(std::thread::hardware_concurrency(), 1U);
}

}  // namespace copool::detail
