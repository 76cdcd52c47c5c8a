#include "sqlite/files/files.hpp"

#include "sqlite/files/errors.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdlib>
#include <thread>
#include <utility>

namespace copool::detail::files {
namespace {

constexpr std::string_view scratch_prefix = ".copool-tmp-";

Interceptor& interceptor() {
  static Interceptor installed;
  return installed;
}

[[noreturn]] void fail(std::string_view action, const fs::path& path, int error) {
  raise(DbError::Other, "cannot {} {}: {}", action, path.native(),
        std::generic_category().message(error));
}

/// Makes one change. `work` returns an errno, or 0.
template <class F>
void change(std::string_view action, const fs::path& path, F work) {
  int error = interceptor() ? interceptor()(action, path) : 0;
  if (error == 0) error = work();
  if (error != 0) fail(action, path, error);
}

int errno_of(int result) { return result == 0 ? 0 : errno; }

int open_folder(const fs::path& folder) {
  const int descriptor = ::open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (descriptor < 0) fail("open the folder", folder, errno);
  return descriptor;
}

}  // namespace

void intercept(Interceptor replacement) { interceptor() = std::move(replacement); }

fs::path locate(const fs::path& path) {
  if (path.empty()) {
    raise(DbError::Other,
          "the path is empty: name a file, or \":memory:\" for a database in memory");
  }
  if (path.native().contains('\0')) raise(DbError::Other, "the path has a NUL in it");
  std::error_code error;
  fs::path absolute = fs::absolute(path, error);
  if (error) fail("find", path, error.value());
  return absolute;
}

fs::path resolve(const fs::path& path) {
  const fs::path absolute = locate(path);
  std::error_code error;
  fs::path real = fs::weakly_canonical(absolute, error);
  return error ? absolute : real;
}

fs::path sidecar(const fs::path& database, std::string_view suffix) {
  return fs::path(database) += suffix;
}

bool exists(const fs::path& path) {
  std::error_code error;
  const bool found = fs::exists(path, error);
  if (error) fail("look at", path, error.value());
  return found;
}

std::uint64_t size(const fs::path& path) {
  std::error_code error;
  const std::uint64_t bytes = fs::file_size(path, error);
  if (error) fail("read", path, error.value());
  return bytes;
}

std::vector<fs::path> list(const fs::path& folder) {
  std::vector<fs::path> paths;
  std::error_code error;
  for (fs::directory_iterator at(folder, error), end; !error && at != end; at.increment(error)) {
    paths.push_back(at->path());
  }
  if (error) fail("list", folder, error.value());
  std::ranges::sort(paths);
  return paths;
}

bool allows(const fs::path& path, int mode) {
  return ::faccessat(AT_FDCWD, path.c_str(), mode, AT_EACCESS) == 0;
}

std::optional<Identity> identify(const fs::path& path) noexcept {
  struct stat status{};
  if (::stat(path.c_str(), &status) != 0) return std::nullopt;
  return Identity{status.st_dev, status.st_ino};
}

std::optional<fs::path> temporary_folder() {
  // NOLINTBEGIN(concurrency-mt-unsafe): SQLite reads the same variables
  const std::array<const char*, 6> candidates{
      std::getenv("SQLITE_TMPDIR"), std::getenv("TMPDIR"), "/var/tmp", "/usr/tmp", "/tmp", "."};
  // NOLINTEND(concurrency-mt-unsafe)
  for (const char* folder : candidates) {
    std::error_code ignored;
    if (folder != nullptr && fs::is_directory(folder, ignored) && allows(folder, W_OK | X_OK)) {
      return resolve(folder);
    }
  }
  return std::nullopt;
}

void sync(const fs::path& path) {
  change("sync", path, [&] {
    const int descriptor = ::open(path.c_str(), O_RDONLY | O_CLOEXEC);
    if (descriptor < 0) return errno;
    const int error = errno_of(::fsync(descriptor));
    ::close(descriptor);
    return error == EINVAL ? 0 : error;  // some file systems cannot sync a folder
  });
}

void rename(const fs::path& from, const fs::path& to) {
  change("rename a file to", to, [&] { return errno_of(::rename(from.c_str(), to.c_str())); });
}

void confirm_change(const fs::path& folder) {
  if (const Result<void> synced = attempt([&] { sync(folder); }); !synced) {
    throw SqlError(synced.error().with_outcome_unknown());
  }
}

void remove(const fs::path& path) {
  change("remove", path,
         [&] { return ::unlink(path.c_str()) == 0 || errno == ENOENT ? 0 : errno; });
}

void make_folders(const fs::path& path) {
  if (files::exists(path)) return;
  make_folders(path.parent_path());
  change("make the folder", path,
         [&] { return ::mkdir(path.c_str(), 0777) == 0 || errno == EEXIST ? 0 : errno; });
  sync(path.parent_path());
}

void link_or_copy(const fs::path& from, const fs::path& to) {
  change("keep a copy as", to, [&] {
    std::error_code error;
    if (::link(from.c_str(), to.c_str()) != 0) fs::copy_file(from, to, error);
    return error.value();
  });
  sync(to);
}

FolderLock::FolderLock(int descriptor)
    : descriptor_(descriptor),
      // A child's copy of the descriptor would keep the lock even after the parent has ended.
      at_fork_([this] { ::close(std::exchange(descriptor_, -1)); }) {}

FolderLock::FolderLock(const fs::path& folder, const StopFlag& stop)
    : FolderLock(open_folder(folder)) {
  // It polls, since a blocking flock cannot be stopped.
  while (!try_take()) {
    if (errno != EWOULDBLOCK && errno != EINTR) fail("lock the folder", folder, errno);
    throw_if_stopped(stop);
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

std::unique_ptr<FolderLock> FolderLock::try_lock(const fs::path& folder) {
  const Result<int> descriptor = attempt([&] { return open_folder(folder); });
  std::unique_ptr<FolderLock> lock(descriptor ? new FolderLock(*descriptor) : nullptr);
  return lock && lock->try_take() ? std::move(lock) : nullptr;
}

bool FolderLock::try_take() const { return ::flock(descriptor_, LOCK_EX | LOCK_NB) == 0; }

FolderLock::~FolderLock() {
  const int descriptor = std::exchange(descriptor_, -1);
  ::flock(descriptor, LOCK_UN);  // a child may not have closed its copy yet
  ::close(descriptor);
}

Scratch::Scratch(const fs::path& parent) {
  // A sweep can take the folder between its making and its locking; then another is made.
  for (int tries = 0; !lock_ || !files::exists(folder_); ++tries) {
    if (tries == 10) fail("lock a folder in", parent, EAGAIN);
    std::string name = parent / fmt::format("{}XXXXXX", scratch_prefix);
    change("write in the folder", parent,
           [&] { return ::mkdtemp(name.data()) != nullptr ? 0 : errno; });
    folder_ = name;
    lock_ = FolderLock::try_lock(folder_);
  }
}

Scratch::~Scratch() {
  std::error_code ignored;
  fs::remove_all(folder_, ignored);
}

std::size_t Scratch::sweep(const fs::path& parent) {
  std::size_t removed = 0;
  for (const fs::path& path :
       attempt([&] { return list(parent); }).value_or(std::vector<fs::path>())) {
    const std::string name = path.filename();
    if (!name.starts_with(scratch_prefix) || name.size() != scratch_prefix.size() + 6) continue;
    if (const auto lock = FolderLock::try_lock(path)) {
      // An empty one is no leftover to report: its owner may be just making or removing it.
      std::error_code error;
      if (fs::remove_all(path, error) > 1 && !error) ++removed;
    }
  }
  return removed;
}

}  // namespace copool::detail::files
