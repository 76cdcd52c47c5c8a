#include "migrations/step.hpp"

#include "migrations/script.hpp"

namespace copool {

Migration::Migration(std::int64_t version, std::string name, std::string sql)
    : version_(version), name_(std::move(name)) {
  const bool transactional = !detail::is_marked_no_transaction(sql);
  body_ = detail::MigrationScript{std::move(sql), transactional};
}

namespace detail {

Migration MigrationAccess::make(std::int64_t version, std::string name, MigrationBody body) {
  Migration migration(version, std::move(name), "");
  migration.body_ = std::move(body);
  return migration;
}

void check_runs_on(const Migration& migration, DatabaseKind database) {
  const MigrationBody& body = MigrationAccess::body(migration);
  if (const auto* error = std::get_if<DbError>(&body)) throw SqlError(*error);
  if (database == DatabaseKind::Postgres &&
      std::holds_alternative<MigrationFunction<Connection>>(body)) {
    refuse_migration(
        "{} is a function for SQLite: declare its parameter as copool::PgConnection&, not as "
        "auto& or copool::Connection&",
        describe(migration));
  }
  if (database == DatabaseKind::Sqlite &&
      std::holds_alternative<MigrationFunction<PgConnection>>(body)) {
    refuse_migration(
        "{} is a function for PostgreSQL: declare its parameter as copool::Connection&",
        describe(migration));
  }
}

void check_migrations(const std::vector<Migration>& migrations, const MigrationRules& rules,
                      DatabaseKind database) {
  if (rules.baseline < 0) refuse_migration("migration_rules.baseline must not be negative");
  if (rules.wait_timeout && *rules.wait_timeout < Duration::zero()) {
    refuse_migration("migration_rules.wait_timeout must not be negative");
  }
  for (const Migration& migration : migrations) check_runs_on(migration, database);
  std::map<std::int64_t, const Migration*> seen;
  for (const Migration& migration : migrations) {
    if (migration.version() < 0) refuse_migration("{} has a negative version", describe(migration));
    if (const auto [first, fresh] = seen.emplace(migration.version(), &migration); !fresh) {
      refuse_migration("{} has a duplicate version: \"{}\" has it too", describe(migration),
                       first->second->name());
    }
  }
}

MigrationSteps steps_by_version(const std::vector<Migration>& migrations) {
  MigrationSteps steps;
  for (const Migration& migration : migrations) {
    MigrationStep step{migration, std::nullopt};
    if (const MigrationScript* script = step.script()) step.checksum = checksum_of(script->sql);
    steps.emplace(migration.version(), std::move(step));
  }
  return steps;
}

std::string describe(const Migration& migration) {
  const auto* script = std::get_if<MigrationScript>(&MigrationAccess::body(migration));
  return script != nullptr && !script->file.empty()
             ? fmt::format("migration {} ({})", migration.version(), script->file)
             : fmt::format("migration {} (\"{}\")", migration.version(), migration.name());
}

}  // namespace detail
}  // namespace copool
