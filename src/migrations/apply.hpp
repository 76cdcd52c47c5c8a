#pragma once

#include "core/strictness.hpp"
#include "migrations/database.hpp"

namespace copool::detail {

struct MigrationSettings {
  /// They have passed `check_migrations`.
  const std::vector<Migration>& migrations;
  const MigrationRules& rules;
  const Strictness& strictness;
  /// Used unless the rules have their own.
  Duration wait_timeout;
  bool read_only = false;
};

/// Applies the migrations that the database lacks, taking turns with other processes. Returns
/// whether there were any. If there are none it takes no lock, and writes nothing.
bool apply_migrations(MigrationDatabase& database, const MigrationSettings& settings);

}  // namespace copool::detail
