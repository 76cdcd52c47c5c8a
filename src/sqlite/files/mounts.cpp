#include "sqlite/files/mounts.hpp"

#include "sqlite/files/errors.hpp"
#include "sqlite/files/files.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>
#include <fstream>
#include <sstream>

namespace copool::detail {

bool supports_wal(const fs::path& path) {
  constexpr std::array<std::uint32_t, 15> unsafe{
      0x6969,                              // NFS
      0x517B,     0xFE534D42, 0xFF534D42,  // SMB, SMB2, CIFS
      0x4D44,     0x2011BAB0,              // FAT, exFAT
      0x65735546,                          // FUSE
      0x01021997, 0x786F4256,              // 9P, VirtualBox shares
      0x00C36400, 0x0BD00BD0,              // Ceph, Lustre
      0x01161970, 0x7461636F,              // GFS2, OCFS2
      0x5346414F, 0x6B414653,              // AFS
  };
  struct statfs status{};
  if (::statfs(path.c_str(), &status) != 0) return false;
  return std::ranges::find(unsafe, static_cast<std::uint32_t>(status.f_type)) == unsafe.end();
}

bool is_mount_point(const fs::path& file) {
  if (file.empty()) return false;
#ifdef STATX_ATTR_MOUNT_ROOT
  struct statx status{};
  if (::statx(AT_FDCWD, file.c_str(), 0, 0, &status) == 0 &&
      (status.stx_attributes_mask & STATX_ATTR_MOUNT_ROOT) != 0) {
    return (status.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0;
  }
#endif
  // Before Linux 5.8, and in some sandboxes, statx cannot tell.
  std::ifstream mountinfo("/proc/self/mountinfo");
  return lists_mount_point(mountinfo, file);
}

bool lists_mount_point(std::istream& mountinfo, const fs::path& path) {
  std::string escaped;
  for (const char c : path.native()) {
    escaped += std::string_view(" \t\n\\").contains(c) ? fmt::format("\\{:03o}", int{c})
                                                       : std::string(1, c);
  }
  constexpr int mount_point_field = 5;
  for (std::string line; std::getline(mountinfo, line);) {
    std::istringstream fields(line);
    std::string field;
    for (int i = 0; i < mount_point_field; ++i) fields >> field;
    if (field == escaped) return true;
  }
  return false;
}

void check_replaceable(const fs::path& file) {
  std::error_code ignored;
  if (!fs::is_regular_file(file, ignored) || !is_mount_point(file)) return;
  raise(
      DbError::Other,
      "{} is mounted without its folder, and a mount cannot be replaced: mount the folder instead",
      file.native());
}

}  // namespace copool::detail
