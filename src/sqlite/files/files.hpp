#pragma once

#include "core/thread/fork.hpp"

#include <copool/core/detail/stop.hpp>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

namespace copool::detail {

namespace fs = std::filesystem;

/// Every change to a file that does not go through SQLite. Failures throw `SqlError`.
///
/// Nothing here opens a database that may be in use: closing any descriptor of a file drops all of
/// this process's POSIX locks on it.
namespace files {

/// For tests: runs before each change, and fails it with the errno that it returns, unless 0.
using Interceptor = std::function<int(std::string_view action, const fs::path& path)>;
void intercept(Interceptor replacement);

/// The absolute form of a name that the user gave. Refuses one that no file can have.
fs::path locate(const fs::path& path);
/// `locate`, with symbolic links followed as far as they exist.
fs::path resolve(const fs::path& path);
/// A database's "-wal", "-journal" or "-shm".
fs::path sidecar(const fs::path& database, std::string_view suffix);
bool exists(const fs::path& path);
std::uint64_t size(const fs::path& path);
std::vector<fs::path> list(const fs::path& folder);
/// Whether the effective user has access to `path` in `mode`, such as `W_OK`.
bool allows(const fs::path& path, int mode);

/// Which file a name leads to.
struct Identity {
  std::uint64_t device;
  std::uint64_t inode;
  auto operator<=>(const Identity&) const = default;
};
std::optional<Identity> identify(const fs::path& path) noexcept;

/// The first folder that can be written among those that SQLite tries for its temporary files.
std::optional<fs::path> temporary_folder();
inline constexpr std::string_view no_temporary_folder =
    "there is no temporary folder that can be written ($SQLITE_TMPDIR, $TMPDIR, /var/tmp, "
    "/usr/tmp, /tmp, the current folder): start the program with SQLITE_TMPDIR set to one";

/// Syncs a file or a folder.
void sync(const fs::path& path);
void rename(const fs::path& from, const fs::path& to);
/// Syncs `folder` after a change that will not be undone, so a failure has an unknown outcome.
void confirm_change(const fs::path& folder);
/// A missing file is no error.
void remove(const fs::path& path);
/// Makes a folder and its parents, durably.
void make_folders(const fs::path& path);
/// Gives a file a second name, or a copy where there are no links, and syncs it.
void link_or_copy(const fs::path& from, const fs::path& to);

/// An exclusive lock on a folder, against threads and processes alike. A crash frees it.
class FolderLock {
 public:
  /// Waits for the lock, or throws once `stop` is requested.
  FolderLock(const fs::path& folder, const StopFlag& stop);
  /// Null if it is held, or the folder is gone.
  static std::unique_ptr<FolderLock> try_lock(const fs::path& folder);

  FolderLock(const FolderLock&) = delete;
  FolderLock& operator=(const FolderLock&) = delete;
  ~FolderLock();

 private:
  explicit FolderLock(int descriptor);
  bool try_take() const;

  int descriptor_;
  const ForkHandler at_fork_;
};

/// A private folder in which a database is built before it is renamed into place. It is removed
/// with all that it holds, by its destructor or, after a crash, by a later `sweep`.
class Scratch {
 public:
  explicit Scratch(const fs::path& parent);
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch();

  fs::path file() const { return folder_ / "staged"; }

  /// Removes the scratch folders in `parent` that nobody is using, and counts those that held a
  /// file.
  static std::size_t sweep(const fs::path& parent);

 private:
  fs::path folder_;
  std::unique_ptr<FolderLock> lock_;
};

}  // namespace files
}  // namespace copool::detail
