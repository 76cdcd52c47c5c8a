#include "sqlite/connection/no_wait_io.hpp"

#include <sys/types.h>
#include <sys/uio.h>

#include <array>
#include <atomic>
#include <cassert>
#include <cerrno>
#include <thread>
#include <utility>

namespace copool::detail {
namespace {

constexpr int reads_may_wait = -1;
/// How many more reads this thread may make without waiting, or `reads_may_wait`.
thread_local constinit int no_wait_reads_left = reads_may_wait;

#ifdef RWF_NOWAIT

/// The function that a hook has replaced. Other threads may be using SQLite while it is set.
template <class Function>
class Replaced {
 public:
  void set(Function* function) noexcept { function_.store(function, std::memory_order_release); }
  bool is_set() const noexcept { return function_.load(std::memory_order_acquire) != nullptr; }

  auto operator()(auto... arguments) const {
    // SQLite's table has no lock, so a thread can see the hook just before it sees this value.
    while (!is_set()) std::this_thread::yield();
    return function_.load(std::memory_order_relaxed)(arguments...);
  }

 private:
  std::atomic<Function*> function_ = nullptr;
};

/// One entry of the VFS's table, replaced for as long as this exists.
template <class Function>
class SystemCallHook {
 public:
  SystemCallHook(const char* name, Function* hook) noexcept
      : name_(name), hook_(reinterpret_cast<sqlite3_syscall_ptr>(hook)) {
    if (vfs_ == nullptr || vfs_->iVersion < 3 || vfs_->xSetSystemCall == nullptr) return;
    previous_ = vfs_->xGetSystemCall(vfs_, name);
  }
  SystemCallHook(const SystemCallHook&) = delete;
  SystemCallHook& operator=(const SystemCallHook&) = delete;
  /// SQLite may outlive a copool that was loaded as a plug-in.
  ~SystemCallHook() {
    if (previous_ != nullptr && vfs_->xGetSystemCall(vfs_, name_) == hook_) {
      vfs_->xSetSystemCall(vfs_, name_, previous_);
    }
  }

  /// Does nothing if this build of SQLite does not use the call.
  void install(Replaced<Function>& previous) const noexcept {
    if (previous_ == nullptr) return;
    previous.set(reinterpret_cast<Function*>(previous_));
    vfs_->xSetSystemCall(vfs_, name_, hook_);
  }

 private:
  sqlite3_vfs* const vfs_ = sqlite3_vfs_find("unix");
  const char* const name_;
  const sqlite3_syscall_ptr hook_;
  sqlite3_syscall_ptr previous_ = nullptr;
};

using ReadCall = ssize_t(int, void*, std::size_t, off64_t);
using OpenCall = int(const char*, int, int);
using SleepCall = int(sqlite3_vfs*, int);

// What the hooks pass their calls on to.
constinit Replaced<ReadCall> previous_pread;
constinit Replaced<ReadCall> previous_pread64;
constinit Replaced<OpenCall> previous_open;
constinit Replaced<SleepCall> previous_sleep;

template <Replaced<ReadCall>& Previous>
ssize_t hooked_read(int file, void* buffer, std::size_t size, off64_t offset) {
  if (no_wait_reads_left == reads_may_wait) return Previous(file, buffer, size, offset);
  if (no_wait_reads_left > 0) {
    --no_wait_reads_left;
    const iovec target{buffer, size};
    // A partial read must fail too, since SQLite would fill the rest with zeros.
    if (const ssize_t read = ::preadv64v2(file, &target, 1, offset, RWF_NOWAIT);
        std::cmp_equal(read, size)) {
      return read;
    }
  }
  errno = EAGAIN;
  return -1;
}

int hooked_open(const char* path, int flags, int mode) {
  if (no_wait_reads_left == reads_may_wait) return previous_open(path, flags, mode);
  errno = EAGAIN;
  return -1;
}

int hooked_sleep(sqlite3_vfs* vfs, int microseconds) {
  return no_wait_reads_left == reads_may_wait ? previous_sleep(vfs, microseconds) : 0;
}

/// SQLite sleeps between its tries for a WAL's read lock, for up to ten seconds, and does not ask
/// the busy handler. Without the sleeps it soon gives up.
class SleepHook {
 public:
  SleepHook() noexcept {
    if (vfs_ == nullptr) return;
    previous_sleep.set(previous_);
    vfs_->xSleep = hooked_sleep;
  }
  SleepHook(const SleepHook&) = delete;
  SleepHook& operator=(const SleepHook&) = delete;
  ~SleepHook() {
    if (vfs_ != nullptr && vfs_->xSleep == hooked_sleep) vfs_->xSleep = previous_;
  }

 private:
  sqlite3_vfs* const vfs_ = sqlite3_vfs_find("unix");
  SleepCall* const previous_ = vfs_ == nullptr ? nullptr : vfs_->xSleep;
};

class SystemCallHooks {
 public:
  SystemCallHooks() noexcept {
    open_.install(previous_open);
    pread64_.install(previous_pread64);
    // With a narrower offset, the hook would have the wrong signature.
    if constexpr (sizeof(long) == sizeof(off64_t)) pread_.install(previous_pread);
  }

 private:
  const SystemCallHook<OpenCall> open_{"open", hooked_open};
  const SystemCallHook<ReadCall> pread64_{"pread64", hooked_read<previous_pread64>};
  const SystemCallHook<ReadCall> pread_{"pread", hooked_read<previous_pread>};
  const SleepHook sleep_;
};

bool install_system_call_hooks() {
  static const SystemCallHooks hooks;
  return previous_open.is_set();
}

#else

bool install_system_call_hooks() { return false; }

#endif

}  // namespace

NoWaitIo::NoWaitIo(int most_reads) noexcept {
  assert(no_wait_reads_left == reads_may_wait && most_reads >= 0);
  no_wait_reads_left = most_reads;
}

NoWaitIo::~NoWaitIo() { no_wait_reads_left = reads_may_wait; }

bool NoWaitIo::works_on(sqlite3_file& file) {
  if (!install_system_call_hooks()) return false;
  const NoWaitIo one_read(1);
  std::array<char, 16> header{};
  file.pMethods->xRead(&file, header.data(), static_cast<int>(header.size()), 0);
  return no_wait_reads_left == 0;
}

}  // namespace copool::detail
