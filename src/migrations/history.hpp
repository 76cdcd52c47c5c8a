#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>

namespace copool::detail {

/// What a database says of its migrations.
struct MigrationHistory {
  struct Applied {
    std::string name;
    /// A function has none, nor has a step that was recorded in format 1.
    std::optional<std::string> checksum;
  };

  /// Whether it has tables that no step is recorded to have made.
  bool has_unrecorded_tables() const noexcept {
    return has_tables && applied.empty() && unfinished.empty();
  }

  std::map<std::int64_t, Applied> applied;
  /// When each step started that runs outside a transaction and has not finished.
  std::map<std::int64_t, std::string> unfinished;
  /// Which of copool's two tables exist.
  bool has_record = false;
  bool has_details = false;
  /// Whether it has tables of the user's own.
  bool has_tables = false;
  /// The table in which another migration tool keeps its record, or empty.
  std::string other_record;
};

}  // namespace copool::detail
