#pragma once

#include <filesystem>
#include <iosfwd>

namespace copool::detail {

/// False on network file systems, FAT, exFAT and FUSE, where a WAL's shared memory is not safe.
bool supports_wal(const std::filesystem::path& path);

/// Whether the file is mounted by itself, as a container's `-v ./app.db:/app/app.db` does. What
/// SQLite makes beside it is then on another file system, and it cannot be renamed over.
bool is_mount_point(const std::filesystem::path& file);

/// Whether text in the format of /proc/self/mountinfo has a mount at `path`.
bool lists_mount_point(std::istream& mountinfo, const std::filesystem::path& path);

/// Throws, naming the mount, if `file` is one.
void check_replaceable(const std::filesystem::path& file);

}  // namespace copool::detail
