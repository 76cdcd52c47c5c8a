#include "support/faults.hpp"

#include "sqlite/files/files.hpp"

#include <sqlite3.h>

#include <cerrno>
#include <new>
#include <shared_mutex>
#include <utility>

namespace copool::test {
namespace {

std::shared_mutex hook_mutex;
VfsHook::Hook current_hook;

int through_hook(const Io& io, const VfsHook::Perform& perform) {
  const std::shared_lock lock(hook_mutex);
  return current_hook ? current_hook(io, perform) : perform();
}

sqlite3_vfs& real_vfs() {
  static sqlite3_vfs* const vfs = sqlite3_vfs_find(nullptr);
  return *vfs;
}

/// The real VFS's file follows this in memory.
struct File : sqlite3_file {
  sqlite3_file* real() { return reinterpret_cast<sqlite3_file*>(this + 1); }
  const sqlite3_io_methods& methods() { return *real()->pMethods; }

  int hooked(Io io, const VfsHook::Perform& perform) const {
    io.path = path;
    io.handle_wrote = wrote;
    return through_hook(io, perform);
  }

  const char* path = "";
  /// The unix VFS syncs the folder along with the first sync of a journal or a WAL.
  bool folder_sync_due = false;
  bool wrote = false;
};

File& file_of(sqlite3_file* file) { return *static_cast<File*>(file); }

template <auto Method, class... Args>
auto forward(sqlite3_file* file, Args... args) {
  return (file_of(file).methods().*Method)(file_of(file).real(), args...);
}

using Methods = sqlite3_io_methods;

int read(sqlite3_file* file, void* to, int size, sqlite3_int64 offset) {
  return file_of(file).hooked({Io::Op::Read, {}, offset},
                              [&] { return forward<&Methods::xRead>(file, to, size, offset); });
}

int write(sqlite3_file* file, const void* from, int size, sqlite3_int64 offset) {
  const std::string_view data(static_cast<const char*>(from), static_cast<std::size_t>(size));
  file_of(file).wrote = true;
  return file_of(file).hooked({Io::Op::Write, {}, offset, data},
                              [&] { return forward<&Methods::xWrite>(file, from, size, offset); });
}

int truncate(sqlite3_file* file, sqlite3_int64 size) {
  return file_of(file).hooked({Io::Op::Truncate, {}, size},
                              [&] { return forward<&Methods::xTruncate>(file, size); });
}

int sync(sqlite3_file* file, int /*flags*/) {
  const bool folder_too = std::exchange(file_of(file).folder_sync_due, false);
  return file_of(file).hooked({Io::Op::Sync, {}, 0, {}, folder_too}, [] { return SQLITE_OK; });
}

int lock(sqlite3_file* file, int level) {
  return file_of(file).hooked({Io::Op::Lock, {}},
                              [&] { return forward<&Methods::xLock>(file, level); });
}

int shm_lock(sqlite3_file* file, int offset, int count, int flags) {
  const auto perform = [&] { return forward<&Methods::xShmLock>(file, offset, count, flags); };
  return (flags & SQLITE_SHM_LOCK) != 0 ? file_of(file).hooked({Io::Op::Lock, {}}, perform)
                                        : perform();
}

// Version 2 has no memory mapping, so every read passes through here.
const Methods file_methods{2,
                           forward<&Methods::xClose>,
                           read,
                           write,
                           truncate,
                           sync,
                           forward<&Methods::xFileSize>,
                           lock,
                           forward<&Methods::xUnlock>,
                           forward<&Methods::xCheckReservedLock>,
                           forward<&Methods::xFileControl>,
                           forward<&Methods::xSectorSize>,
                           forward<&Methods::xDeviceCharacteristics>,
                           forward<&Methods::xShmMap>,
                           shm_lock,
                           forward<&Methods::xShmBarrier>,
                           forward<&Methods::xShmUnmap>,
                           nullptr,
                           nullptr};

int open(sqlite3_vfs*, const char* path, sqlite3_file* memory, int flags, int* out_flags) {
  File& file = *new (memory) File();
  if (path != nullptr) file.path = path;
  file.folder_sync_due = (flags & SQLITE_OPEN_CREATE) != 0 &&
                         (flags & (SQLITE_OPEN_MAIN_JOURNAL | SQLITE_OPEN_WAL)) != 0;
  const int code = file.hooked({Io::Op::Open, {}}, [&] {
    return real_vfs().xOpen(&real_vfs(), path, file.real(), flags, out_flags);
  });
  if (code == SQLITE_OK) file.pMethods = &file_methods;
  return code;
}

int remove(sqlite3_vfs*, const char* path, int folder_too) {
  return through_hook({Io::Op::Delete, path, 0, {}, folder_too != 0},
                      [&] { return real_vfs().xDelete(&real_vfs(), path, /*syncDir=*/0); });
}

}  // namespace

std::string hooked_vfs() {
  static sqlite3_vfs vfs = [] {
    sqlite3_vfs ours = real_vfs();
    ours.zName = "hooked";
    ours.szOsFile += static_cast<int>(sizeof(File));
    ours.xOpen = open;
    ours.xDelete = remove;
    return ours;
  }();
  [[maybe_unused]] static const int registered = sqlite3_vfs_register(&vfs, /*makeDflt=*/0);
  return vfs.zName;
}

VfsHook::VfsHook(Hook hook) {
  const std::scoped_lock lock(hook_mutex);
  current_hook = std::move(hook);
}

VfsHook::~VfsHook() {
  const std::scoped_lock lock(hook_mutex);
  current_hook = nullptr;
}

StepHook::StepHook(Hook hook)
    : hook_(std::move(hook)), vfs_(std::bind_front(&StepHook::on_io, this)) {
  detail::files::intercept([this](std::string_view action, const std::filesystem::path& path) {
    return fails(action, path.native()) ? ENOSPC : 0;
  });
}

StepHook::~StepHook() { detail::files::intercept(nullptr); }

bool StepHook::fails(std::string_view action, std::string_view path) {
  const std::scoped_lock lock(mutex_);
  return hook_(action, path);
}

int StepHook::on_io(const Io& io, const VfsHook::Perform& perform) {
  switch (io.op) {
    case Io::Op::Write: return fails("write", io.path) ? SQLITE_FULL : perform();
    case Io::Op::Sync: return fails("sync", io.path) ? SQLITE_IOERR_FSYNC : perform();
    case Io::Op::Truncate: return fails("truncate", io.path) ? SQLITE_IOERR_TRUNCATE : perform();
    case Io::Op::Delete: return fails("remove", io.path) ? SQLITE_IOERR_DELETE : perform();
    default: return perform();
  }
}

}  // namespace copool::test
