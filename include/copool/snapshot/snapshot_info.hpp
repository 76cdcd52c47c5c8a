#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

namespace copool {

struct SnapshotInfo {
  /// Letters, digits and a hyphen; safe in a URL.
  std::string id;
  std::string label;
  std::chrono::system_clock::time_point created_at;
  std::uint64_t size_bytes = 0;
  std::filesystem::path path;

  bool operator==(const SnapshotInfo&) const = default;
};

/// What `SnapshotStore::reconcile` did.
struct ReconcileReport {
  std::size_t dropped = 0;    ///< Index rows that had no readable file.
  std::size_t indexed = 0;    ///< Files that had no row.
  std::size_t refreshed = 0;  ///< Rows that disagreed with their file.
  std::size_t cleared = 0;    ///< Half-written and removed files.
  /// One message for each snapshot that is damaged or of a newer format. Its file is left alone.
  std::vector<std::string> skipped = {};
};

}  // namespace copool
