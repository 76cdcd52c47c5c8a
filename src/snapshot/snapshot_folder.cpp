#include "snapshot/snapshot_folder.hpp"

#include "sqlite/files/staged_file.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

using format::Index;

/// Whether a new index would help: its own content is at fault, or it belongs to another user. It
/// would not for a fault of the disk, or a lock.
bool needs_rebuilding(const DbError& error) {
  const int code = primary(error.sqlite_code());
  return error.kind() == DbError::Corrupt || error.sqlite_code() == SQLITE_READONLY ||
         (error.kind() == DbError::Sql && (code == SQLITE_OK || code == SQLITE_ERROR));
}

std::vector<SnapshotInfo> newest_first(Index& index) {
  std::vector<SnapshotInfo> snapshots;
  for (auto& [id, info] : index.rows()) {
    // A removal is committed before its row goes.
    if (files::exists(info.path)) snapshots.push_back(std::move(info));
  }
  std::ranges::sort(snapshots, [](const SnapshotInfo& a, const SnapshotInfo& b) {
    return format::is_older(b, a);
  });
  return snapshots;
}

[[noreturn]] void no_such_snapshot(const fs::path& folder, std::string_view id) {
  raise(DbError::Other, "there is no snapshot {} in {}", id, folder.native());
}

}  // namespace

fs::path SnapshotFolder::folder() {
  const Lock lock(mutex_);
  if (folder_.empty()) raise(DbError::Closed, "the snapshot store is not open");
  return folder_;
}

void SnapshotFolder::open(const StopFlag& stop) {
  if (given_.empty()) raise(DbError::Other, "the snapshot folder's path is empty");
  const fs::path found = files::resolve(given_);
  files::make_folders(found);
  const files::FolderLock folder_lock(found, stop);
  with_index(found, [](Index&) {});
  const Lock lock(mutex_);
  folder_ = found;
}

void SnapshotFolder::with_index(const fs::path& folder, const std::function<void(Index&)>& work,
                                ReconcileReport* rebuilt) {
  const auto use = [&] {
    Index index(folder, context_->options);
    ReconcileReport report;
    if (index.fresh()) index_files(folder, index, report);
    if (rebuilt != nullptr) {
      rebuilt->indexed = report.indexed;
    } else {
      for (const std::string& problem : report.skipped) log().warn("{}", problem);
    }
    work(index);
    index.commit();
  };
  const Result<void> used = attempt(use);
  if (used || !needs_rebuilding(used.error())) return or_throw(used);

  log().warn("rebuilding the snapshot index: {}", used.error().message());
  for (const char* suffix : {"-journal", "-wal", "-shm", ""}) {
    files::remove(files::sidecar(Index::path(folder), suffix));
  }
  use();
}

void SnapshotFolder::index_files(const fs::path& folder, Index& index, ReconcileReport& report) {
  std::map<std::string, SnapshotInfo> rows = index.rows();
  for (const fs::path& file : files::list(folder)) {
    if (!format::is_snapshot(file)) continue;
    const auto info = attempt([&] { return format::read_meta(file, context_->options); });
    if (!info) {
      report.skipped.push_back(info.error().message());
      continue;
    }
    const auto row = rows.extract(info->id);
    if (row && row.mapped() == *info) continue;
    index.put(*info);
    ++(row ? report.refreshed : report.indexed);
  }
  for (const auto& [id, info] : rows) index.erase(id);
  report.dropped += rows.size();
}

SnapshotInfo SnapshotFolder::create(Session& source, const fs::path& live, std::string label,
                                    const OperationContext& operation) {
  const fs::path root = folder();
  SnapshotInfo info = format::new_snapshot(root, std::move(label), context_->options);
  StagedFile staged(root);
  copy_to_file(source, staged.path(), operation);
  format::write_meta(open_staged(staged.path(), operation)->sql(), info);
  staged.finish(live.is_absolute() ? FileAccess::of(live) : std::nullopt, info.path, log());
  info.size_bytes = files::size(staged.path());

  const files::FolderLock lock(root, operation.stop);
  begin_commit_or_throw(operation.stop);
  const Result<void> recorded = attempt([&] {
    staged.rename_to(info.path);
    with_index(root, [&](Index& index) { index.put(info); });
  });
  if (recorded) return info;
  if (!staged.renamed()) throw SqlError(recorded.error());

  const Result<void> undone = attempt([&] {
    files::remove(info.path);
    files::sync(root);
  });
  throw SqlError(undone ? recorded.error() : recorded.error().with_outcome_unknown());
}

fs::path SnapshotFolder::find(std::string_view id) {
  const fs::path root = folder();
  const fs::path file = format::snapshot_path(root, id);
  if (!files::exists(file)) no_such_snapshot(root, id);
  return format::read_meta(file, context_->options).path;
}

std::vector<SnapshotInfo> SnapshotFolder::list(const StopFlag& stop) {
  const fs::path root = folder();
  const files::FolderLock lock(root, stop);
  std::vector<SnapshotInfo> snapshots;
  with_index(root, [&](Index& index) { snapshots = newest_first(index); });
  return snapshots;
}

void SnapshotFolder::remove(const std::string& id, const StopFlag& stop) {
  const fs::path root = folder();
  const files::FolderLock lock(root, stop);
  remove_locked(root, id);
}

void SnapshotFolder::remove_locked(const fs::path& folder, const std::string& id) {
  const fs::path file = format::snapshot_path(folder, id);
  if (!files::exists(file)) no_such_snapshot(folder, id);

  // The new name is the commit: an index that is rebuilt from the files will see it too.
  files::rename(file, format::removed_path(file));
  files::confirm_change(folder);
  const auto tidy = [&](const auto& step) {
    if (const Result<void> done = attempt(step); !done) {
      log().warn("snapshot {} is removed, and the next reconcile will clean up: {}", id,
                 done.error().message());
    }
  };
  tidy([&] { with_index(folder, [&](Index& index) { index.erase(id); }); });
  tidy([&] { files::remove(format::removed_path(file)); });
}

std::size_t SnapshotFolder::prune(std::size_t keep, const StopFlag& stop) {
  const fs::path root = folder();
  const files::FolderLock lock(root, stop);
  std::vector<SnapshotInfo> snapshots;
  with_index(root, [&](Index& index) {
    // A stale row must not pass for one of those that are kept.
    ReconcileReport unused;
    index_files(root, index, unused);
    snapshots = newest_first(index);
  });
  for (std::size_t i = snapshots.size(); i > keep; --i) remove_locked(root, snapshots[i - 1].id);
  return snapshots.size() - std::min(keep, snapshots.size());
}

ReconcileReport SnapshotFolder::reconcile(const StopFlag& stop) {
  const fs::path root = folder();
  const files::FolderLock lock(root, stop);
  // First, since on a full disk the index needs the room.
  std::size_t cleared = files::Scratch::sweep(root);
  for (const fs::path& file : files::list(root)) {
    if (!format::is_removed(file)) continue;
    files::remove(file);
    ++cleared;
  }

  ReconcileReport rebuilt;
  ReconcileReport report;
  const auto work = [&](Index& index) {
    index.check();
    report = {.indexed = rebuilt.indexed, .cleared = cleared};
    index_files(root, index, report);
  };
  with_index(root, work, &rebuilt);
  return report;
}

}  // namespace copool::detail
