#pragma once

#include <cstdint>
#include <functional>
#include <mutex>
#include <string>
#include <string_view>

namespace copool::test {

/// The name of a VFS that passes everything to SQLite's default one, by way of the `VfsHook`.
/// Syncs stop at the hook: they would only cost time, since no test cuts the real power.
std::string hooked_vfs();

/// One thing that SQLite asks of that VFS.
struct Io {
  enum class Op : std::uint8_t { Open, Read, Write, Truncate, Sync, Delete, Lock };

  Op op;
  /// Empty for a temporary file.
  std::string_view path;
  /// Where a read or a write starts, or the size to truncate to.
  std::int64_t offset = 0;
  /// What a write writes.
  std::string_view data = {};
  /// A sync or a delete that also makes the folder's entries durable.
  bool syncs_folder = false;
  /// Whether anything was written through this handle of the file.
  bool handle_wrote = false;
};

/// While it lives, `hook` stands in for each `Io`, on whichever thread asks. It gives a SQLite
/// result code: that of `perform()`, or one of its own.
class VfsHook {
 public:
  using Perform = std::function<int()>;
  using Hook = std::function<int(const Io& io, const Perform& perform)>;

  explicit VfsHook(Hook hook);
  VfsHook(const VfsHook&) = delete;
  VfsHook& operator=(const VfsHook&) = delete;
  ~VfsHook();
};

/// While it lives, `hook` runs before each step that changes the disk, whether SQLite or the
/// library takes it, and one at a time. If it gives true, the step fails as on a full disk.
/// Make and destroy it while the pool is idle.
class StepHook {
 public:
  using Hook = std::function<bool(std::string_view action, std::string_view path)>;

  explicit StepHook(Hook hook);
  ~StepHook();

 private:
  bool fails(std::string_view action, std::string_view path);
  int on_io(const Io& io, const VfsHook::Perform& perform);

  std::mutex mutex_;
  const Hook hook_;
  const VfsHook vfs_;
};

}  // namespace copool::test
