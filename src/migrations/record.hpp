#pragma once

#include "migrations/database.hpp"
#include "migrations/history.hpp"

namespace copool::detail {

/// The two tables of stored format 2. Later releases must go on reading them.
class MigrationRecord {
 public:
  explicit MigrationRecord(MigrationDatabase& database) : database_(database) {}

  /// Needs no transaction.
  MigrationHistory read() const;
  /// Creates the tables that are missing, and adds the checksums that format 1 did not store.
  void upgrade(const MigrationHistory& history, const MigrationSteps& steps) const;

  void mark_started(const MigrationStep& step) const;
  void clear_mark(const MigrationStep& step) const;
  /// Records the step as applied, and clears its mark.
  void add(const MigrationStep& step) const;

  /// Tells an operator how to go on from an unfinished step.
  std::string repair_advice(std::int64_t version, std::string_view name) const;

 private:
  std::string record_table() const;
  std::string details_table() const;
  void set_details(const MigrationStep& step, std::string_view started_at) const;

  MigrationDatabase& database_;
};

}  // namespace copool::detail
