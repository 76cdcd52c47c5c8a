#pragma once

#include "snapshot/format.hpp"
#include "sqlite/lifecycle/copy.hpp"
#include "sqlite/storage/database.hpp"

namespace copool::detail {

/// The snapshot folder, and the order of steps that keeps it consistent through a crash. All of it
/// blocks. The files are authoritative, and the index is derived from them. A lock on the folder
/// keeps threads and processes apart.
class SnapshotFolder {
 public:
  /// `context` is the pool's.
  SnapshotFolder(std::shared_ptr<const PoolContext> context, fs::path folder)
      : context_(std::move(context)), given_(std::move(folder)) {}

  // A wait for the folder's lock ends when `stop` is requested.
  void open(const StopFlag& stop);
  SnapshotInfo create(Session& source, const fs::path& live, std::string label,
                      const OperationContext& operation);
  /// The file of a snapshot that exists and has a format that we know.
  fs::path find(std::string_view id);
  std::vector<SnapshotInfo> list(const StopFlag& stop);
  void remove(const std::string& id, const StopFlag& stop);
  std::size_t prune(std::size_t keep, const StopFlag& stop);
  ReconcileReport reconcile(const StopFlag& stop);

  const Log& log() const { return context_->log; }

 private:
  /// Throws `Closed` until `open`.
  fs::path folder();
  /// Runs `work` in one transaction on the index, which it first rebuilds if it is lost or damaged.
  /// These three need the folder's lock.
  void with_index(const fs::path& folder, const std::function<void(format::Index&)>& work,
                  ReconcileReport* rebuilt = nullptr);
  void index_files(const fs::path& folder, format::Index& index, ReconcileReport& report);
  void remove_locked(const fs::path& folder, const std::string& id);

  const std::shared_ptr<const PoolContext> context_;
  const fs::path given_;
  Mutex mutex_;
  fs::path folder_ GUARDED_BY(mutex_);
};

}  // namespace copool::detail
