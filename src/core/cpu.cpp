#include "core/cpu.hpp"

#include <sched.h>

#include <algorithm>
#include <cstdint>
#include <filesystem>
#include <fstream>
#include <thread>

namespace copool::detail {
namespace {

std::size_t allowed_cores() noexcept {
  // hardware_concurrency counts cores that a container or taskset has taken away.
  cpu_set_t allowed;
  if (::sched_getaffinity(0, sizeof(allowed), &allowed) == 0) {
    return static_cast<std::size_t>(CPU_COUNT(&allowed));
  }
  return std::max(std::thread::hardware_concurrency(), 1U);
}

/// The quota of one cgroup. Without one, version 2 has "max" and version 1 has -1.
std::optional<std::size_t> quota_of(const std::filesystem::path& cgroup) {
  std::int64_t quota = 0;
  std::int64_t period = 0;
  if (!(std::ifstream(cgroup / "cpu.max") >> quota >> period)) {
    std::ifstream(cgroup / "cpu.cfs_quota_us") >> quota;
    std::ifstream(cgroup / "cpu.cfs_period_us") >> period;
  }
  if (quota <= 0 || period <= 0) return std::nullopt;
  return static_cast<std::size_t>(std::max<std::int64_t>(quota / period, 1));
}

}  // namespace

std::optional<std::size_t> cgroup_cores(const std::string& root) {
  std::optional<std::size_t> least;
  std::ifstream memberships(root + "/proc/self/cgroup");
  // Each line is "id:controllers:path", with no controllers in version 2.
  for (std::string id, controllers, path; std::getline(memberships, id, ':') &&
                                          std::getline(memberships, controllers, ':') &&
                                          std::getline(memberships, path);) {
    if (!controllers.empty() && !(',' + controllers + ',').contains(",cpu,")) continue;
    const auto mount = std::filesystem::path(root + "/sys/fs/cgroup") / controllers;
    // A parent's quota counts too, and a container may see its own cgroup at the top.
    for (auto cgroup = std::filesystem::path(path).relative_path();;
         cgroup = cgroup.parent_path()) {
      if (const auto quota = quota_of(mount / cgroup)) {
        least = std::min(*quota, least.value_or(*quota));
      }
      if (cgroup.empty()) break;
    }
  }
  return least;
}

std::size_t usable_cores() noexcept {
  static const std::optional<std::size_t> quota = cgroup_cores("");
  const std::size_t allowed = allowed_cores();
  return std::min(allowed, quota.value_or(allowed));
}

}  // namespace copool::detail
