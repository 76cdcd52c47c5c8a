#pragma once

#include <copool/migrations/migration.hpp>

#include <spdlog/fmt/fmt.h>

#include <map>
#include <vector>

namespace copool::detail {

struct MigrationAccess {
  static const MigrationBody& body(const Migration& migration) noexcept { return migration.body_; }
  static Migration make(std::int64_t version, std::string name, MigrationBody body);
};

/// A migration, with what the planner compares.
struct MigrationStep {
  /// Null for a function.
  const MigrationScript* script() const noexcept {
    return std::get_if<MigrationScript>(&MigrationAccess::body(migration));
  }
  bool transactional() const noexcept { return script() == nullptr || script()->transactional; }

  const Migration& migration;
  /// A function has none.
  std::optional<std::string> checksum;
};

/// By version.
using MigrationSteps = std::map<std::int64_t, MigrationStep>;

enum class DatabaseKind : std::uint8_t { Sqlite, Postgres };

/// Refuses a function for another database, and an embedded folder that could not be loaded.
void check_runs_on(const Migration& migration, DatabaseKind database);
/// The same for each, and refuses nonsensical rules and a negative or repeated version.
void check_migrations(const std::vector<Migration>& migrations, const MigrationRules& rules,
                      DatabaseKind database);

/// The result refers to `migrations`.
MigrationSteps steps_by_version(const std::vector<Migration>& migrations);

/// Such as `migration 2 ("domains")`, or `migration 2 (0002_domains.sql)`.
std::string describe(const Migration& migration);

template <class... Args>
[[noreturn]] void refuse_migration(fmt::format_string<Args...> format, Args&&... args) {
  throw SqlError({DbError::Other, fmt::format(format, std::forward<Args>(args)...)});
}

}  // namespace copool::detail
