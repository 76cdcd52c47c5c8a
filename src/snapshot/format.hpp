#pragma once

#include "sqlite/connection/session.hpp"
#include "sqlite/files/files.hpp"

#include <copool/snapshot/snapshot_info.hpp>
#include <copool/sqlite/options.hpp>

#include <map>

/// Stored format 1, as docs/formats.md describes it. Later releases must go on reading it.
namespace copool::detail::format {

inline constexpr int version = 1;

/// A new snapshot's id, time and path. It is newer than those in `folder`, whatever the clock says.
SnapshotInfo new_snapshot(const fs::path& folder, std::string label, const DbPoolOptions& options);
/// The order in which snapshots were taken.
bool is_older(const SnapshotInfo& a, const SnapshotInfo& b);

/// Where the snapshot `id` is. Throws if that cannot be an id, so that it never names another file.
fs::path snapshot_path(const fs::path& folder, std::string_view id);
/// The name that marks a snapshot as removed.
fs::path removed_path(const fs::path& snapshot);
bool is_snapshot(const fs::path& file);
bool is_removed(const fs::path& file);

void write_meta(Connection& db, const SnapshotInfo& info);
void drop_meta(Connection& db);
/// What the snapshot at `file` says of itself. Refuses a newer format.
SnapshotInfo read_meta(const fs::path& file, const DbPoolOptions& options);

/// metadata.db, open in one transaction.
class Index {
 public:
  /// Makes it if it is missing. Refuses a newer format, and another program's database.
  Index(const fs::path& folder, const DbPoolOptions& options);
  static fs::path path(const fs::path& folder) { return folder / "metadata.db"; }

  /// Whether it was made just now, and so knows of no file.
  bool fresh() const { return fresh_; }
  /// Throws `Corrupt` if it is damaged.
  void check();

  std::map<std::string, SnapshotInfo> rows();
  void put(const SnapshotInfo& info);
  void erase(const std::string& id);
  void commit() { session_.transaction().commit(); }

 private:
  const fs::path folder_;
  Session session_;
  bool fresh_ = false;
};

}  // namespace copool::detail::format
