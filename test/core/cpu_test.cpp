#include "core/cpu.hpp"

#include "support/temp_dir.hpp"

#include <gtest/gtest.h>

#include <map>

namespace copool::test {
namespace {

/// The cores for a process with these lines in /proc/self/cgroup, and files in /sys/fs/cgroup.
std::optional<std::size_t> cores_with(std::string_view memberships,
                                      const std::map<std::string, std::string>& files) {
  const TempDir root;
  const auto add = [&](const std::string& name, std::string_view content) {
    std::filesystem::create_directories((root / name).parent_path());
    write_file(root / name, content);
  };
  add("proc/self/cgroup", memberships);
  for (const auto& [name, content] : files) add("sys/fs/cgroup/" + name, content);
  return detail::cgroup_cores(root.path());
}

TEST(CpuQuota, CountsWholeCoresAndAtLeastOne) {
  EXPECT_EQ(cores_with("0::/\n", {{"cpu.max", "100000 100000\n"}}), 1U);
  EXPECT_EQ(cores_with("0::/\n", {{"cpu.max", "250000 100000\n"}}), 2U);
  EXPECT_EQ(cores_with("0::/\n", {{"cpu.max", "5000 100000\n"}}), 1U);
}

TEST(CpuQuota, IsTheLeastOfTheCgroupAndItsParents) {
  EXPECT_EQ(cores_with("0::/pod/app\n", {{"pod/app/cpu.max", "max 100000\n"},
                                         {"pod/cpu.max", "300000 100000\n"},
                                         {"cpu.max", "800000 100000\n"},
                                         {"other/cpu.max", "100000 100000\n"}}),
            3U);
}

TEST(CpuQuota, IsFoundInVersion1WhereTheContainerSeesOnlyItsOwnCgroup) {
  EXPECT_EQ(cores_with("5:cpuset:/docker/1\n4:cpu,cpuacct:/docker/1\n0::/\n",
                       {{"cpu,cpuacct/cpu.cfs_quota_us", "200000\n"},
                        {"cpu,cpuacct/cpu.cfs_period_us", "100000\n"}}),
            2U);
}

TEST(CpuQuota, IsAbsentWithoutALimit) {
  EXPECT_EQ(cores_with("0::/\n", {{"cpu.max", "max 100000\n"}}), std::nullopt);
  EXPECT_EQ(cores_with("1:cpu:/\n",
                       {{"cpu/cpu.cfs_quota_us", "-1\n"}, {"cpu/cpu.cfs_period_us", "100000\n"}}),
            std::nullopt);
  EXPECT_EQ(cores_with("", {}), std::nullopt);
}

}  // namespace
}  // namespace copool::test
