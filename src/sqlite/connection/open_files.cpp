#include "sqlite/connection/open_files.hpp"

#include "core/thread/fork.hpp"
#include "sqlite/files/errors.hpp"

#include <algorithm>
#include <set>

namespace copool::detail {
namespace {

/// `own`, and SQLite's process-wide mutexes, without which a child could open no other file.
std::vector<ForkLock> with_sqlite_mutexes(Mutex& own) {
  std::vector<ForkLock> locks{own};
  for (const int id : {SQLITE_MUTEX_STATIC_OPEN, SQLITE_MUTEX_STATIC_VFS1, SQLITE_MUTEX_STATIC_PRNG,
                       SQLITE_MUTEX_STATIC_MAIN, SQLITE_MUTEX_STATIC_LRU, SQLITE_MUTEX_STATIC_PMEM,
                       SQLITE_MUTEX_STATIC_MEM}) {
    locks.emplace_back([id] { return sqlite3_mutex_try(sqlite3_mutex_alloc(id)) == SQLITE_OK; },
                       [id] { sqlite3_mutex_leave(sqlite3_mutex_alloc(id)); });
  }
  return locks;
}

struct FileList {
  Mutex mutex;
  std::multiset<files::Identity> open;
  /// Written only in a new child, which has one thread.
  std::set<files::Identity> inherited;
  ForkHandler at_fork{[this] { inherited.insert(open.begin(), open.end()); },
                      with_sqlite_mutexes(mutex)};
};

FileList& file_list() {
  static FileList& instance = *new FileList;
  return instance;
}

}  // namespace

OpenFiles::~OpenFiles() {
  if (files_.empty()) return;
  FileList& list = file_list();
  const Lock lock(list.mutex);
  for (const files::Identity& file : files_) list.open.erase(list.open.find(file));
}

void OpenFiles::add(const fs::path& file) {
  FileList& list = file_list();
  const std::optional<files::Identity> identity = files::identify(file);
  if (!identity || std::ranges::find(files_, *identity) != files_.end()) return;
  const Lock lock(list.mutex);
  list.open.insert(*identity);
  files_.push_back(*identity);
}

void prepare_sqlite_for_fork() {
  sqlite3_initialize();
  file_list();
}

DbError open_at_fork(const fs::path& file) {
  return {DbError::Closed,
          fmt::format("{} was open when this process was forked, and SQLite cannot use it safely "
                      "here: open the pool after the fork, or close it before",
                      file.native())};
}

void refuse_if_open_at_fork(const fs::path& file) {
  if (fork_count() == 0) return;
  const std::optional<files::Identity> identity = files::identify(file);
  if (identity && file_list().inherited.contains(*identity)) throw SqlError(open_at_fork(file));
}

}  // namespace copool::detail
