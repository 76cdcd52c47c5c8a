#include "migrations/record.hpp"

#include "migrations/plan.hpp"

#include <algorithm>
#include <array>

namespace copool::detail {
namespace {

constexpr std::string_view record_name = "_copool_migrations";
constexpr std::string_view details_name = "_copool_migration_details";

/// A database that has only one of these is still empty.
constexpr std::array<std::string_view, 7> records_of_other_tools{
    "_sqlx_migrations",   "schema_migrations",    "flyway_schema_history",     "goose_db_version",
    "_prisma_migrations", "__drizzle_migrations", "__diesel_schema_migrations"};

}  // namespace

std::string MigrationRecord::record_table() const {
  return fmt::format("{}.{}", database_.dialect().schema, record_name);
}

std::string MigrationRecord::details_table() const {
  return fmt::format("{}.{}", database_.dialect().schema, details_name);
}

MigrationHistory MigrationRecord::read() const {
  MigrationHistory history;
  for (const std::string& table : database_.tables()) {
    if (table == record_name) {
      history.has_record = true;
    } else if (table == details_name) {
      history.has_details = true;
    } else if (std::ranges::count(records_of_other_tools, table) > 0) {
      history.other_record = table;
    } else {
      history.has_tables = true;
    }
  }
  if (!history.has_record) return history;

  // In this order, a step that finishes between the two queries counts as applied.
  std::vector<MigrationDatabase::Row> details;
  if (history.has_details) {
    details = database_.select("SELECT version, checksum, CAST(started_at AS TEXT) FROM " +
                               details_table());
  }
  for (const auto& row : database_.select("SELECT version, name, NULL FROM " + record_table())) {
    history.applied[std::get<0>(row)].name = std::get<1>(row).value_or("");
  }
  for (const auto& [version, checksum, started_at] : details) {
    if (const auto applied = history.applied.find(version); applied != history.applied.end()) {
      applied->second.checksum = checksum;
    } else if (started_at) {
      history.unfinished.emplace(version, *started_at);
    }
  }
  return history;
}

void MigrationRecord::upgrade(const MigrationHistory& history, const MigrationSteps& steps) const {
  const MigrationDatabase::Dialect& dialect = database_.dialect();
  if (!history.has_record) {
    database_.execute(
        fmt::format("CREATE TABLE IF NOT EXISTS {}(version {} PRIMARY KEY, name TEXT NOT NULL, "
                    "applied_at {} NOT NULL)",
                    record_table(), dialect.integer_type, dialect.time_type));
    database_.on_record_created();
  }
  if (!history.has_details) {
    database_.execute(fmt::format(
        "CREATE TABLE IF NOT EXISTS {}(version {} PRIMARY KEY, checksum TEXT, started_at {})",
        details_table(), dialect.integer_type, dialect.time_type));
  }
  for (const auto& [version, applied] : history.applied) {
    const auto step = steps.find(version);
    if (!applied.checksum && step != steps.end() && step->second.checksum &&
        is_unchanged(applied, step->second)) {
      set_details(step->second, "NULL");
    }
  }
}

void MigrationRecord::set_details(const MigrationStep& step, std::string_view started_at) const {
  database_.execute(
      fmt::format("INSERT INTO {} VALUES ($1, $2, {}) ON CONFLICT (version) DO UPDATE SET "
                  "checksum = excluded.checksum, started_at = excluded.started_at",
                  details_table(), started_at),
      step.migration.version(), step.checksum);
}

void MigrationRecord::mark_started(const MigrationStep& step) const {
  set_details(step, database_.dialect().now);
}

void MigrationRecord::clear_mark(const MigrationStep& step) const {
  database_.execute(
      fmt::format("DELETE FROM {} WHERE version = {}", details_table(), step.migration.version()));
}

void MigrationRecord::add(const MigrationStep& step) const {
  database_.execute(
      fmt::format("INSERT INTO {} VALUES ($1, $2, {})", record_table(), database_.dialect().now),
      step.migration.version(), step.migration.name());
  set_details(step, "NULL");
}

std::string MigrationRecord::repair_advice(std::int64_t version, std::string_view name) const {
  std::string quoted;
  for (const char c : name) quoted.append(c == '\'' ? 2 : 1, c);
  return fmt::format(
      "Once no process is running it, check what it has changed. To have it run again, undo that "
      "and run `DELETE FROM {0} WHERE version = {1}`. Or finish it by hand and run `INSERT INTO "
      "{2} SELECT version, '{3}', started_at FROM {0} WHERE version = {1}; DELETE FROM {0} WHERE "
      "version = {1}`",
      details_table(), version, record_table(), quoted);
}

}  // namespace copool::detail
