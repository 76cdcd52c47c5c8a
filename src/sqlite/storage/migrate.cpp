#include "sqlite/storage/migrate.hpp"

#include "sqlite/files/files.hpp"

#include <algorithm>
#include <map>
#include <set>

namespace copool {

Migration::Migration(std::int64_t version, std::string name, std::string sql)
    : Migration(version, std::move(name),
                [script = std::move(sql)](Connection& db) { db.execute_script(script); }) {}

}  // namespace copool

namespace copool::detail {
namespace {

using Steps = std::map<std::int64_t, const Migration*>;

// Stored format 1. Later releases must go on reading it.
constexpr std::string_view create_record = R"(
  CREATE TABLE IF NOT EXISTS main._copool_migrations(
    version INTEGER PRIMARY KEY, name TEXT NOT NULL, applied_at TEXT NOT NULL))";

std::string describe(const Migration& migration) {
  return fmt::format("migration {} (\"{}\")", migration.version(), migration.name());
}

Steps by_version(const std::vector<Migration>& migrations) {
  Steps steps;
  for (const Migration& migration : migrations) {
    if (migration.version() < 1) {
      raise(DbError::Other, "{} has a version below 1", describe(migration));
    }
    if (const auto [at, fresh] = steps.emplace(migration.version(), &migration); !fresh) {
      raise(DbError::Other, "{} has a duplicate version: \"{}\" has it too", describe(migration),
            at->second->name());
    }
  }
  return steps;
}

/// The first step that the database lacks, or null.
const Migration* next_step(Connection& db, const Steps& steps) {
  std::set<std::int64_t> applied;
  if (db.query_optional<int>(
          "SELECT 1 FROM main.sqlite_schema WHERE name = '_copool_migrations'")) {
    for (const auto version :
         db.query<std::int64_t>("SELECT version FROM main._copool_migrations")) {
      applied.insert(version);
    }
  }
  const std::int64_t reached = applied.empty() ? 0 : *applied.rbegin();
  if (reached > steps.rbegin()->first) {
    raise(DbError::Other,
          "the database is newer than this program: it is at migration {}, and the last one known "
          "here is {}",
          reached, steps.rbegin()->first);
  }
  for (const auto& [version, step] : steps) {
    if (applied.contains(version)) continue;
    if (version < reached) {
      raise(DbError::Other, "{} was never applied, but the database is already at {}: renumber it",
            describe(*step), reached);
    }
    return step;
  }
  return nullptr;
}

void check_foreign_keys(Connection& db) {
  const auto broken = db.query_optional<std::tuple<std::string, std::string>>(
      "SELECT \"table\", parent FROM pragma_foreign_key_check");
  if (broken) {
    throw SqlError(sqlite_error(SQLITE_CONSTRAINT_FOREIGNKEY,
                                fmt::format("a foreign key of {} has no parent row in {}",
                                            std::get<0>(*broken), std::get<1>(*broken))));
  }
}

void apply(Session& writer, const Migration& step, bool foreign_keys) {
  const Result<void> done = attempt([&] {
    const std::string name = describe(step);
    or_throw(writer.run_closure(SqlSource::Transaction, {.name = name}, step));
    if (foreign_keys) check_foreign_keys(writer.sql());
    writer.run_script(create_record);
    writer.sql().execute(
        "INSERT INTO main._copool_migrations VALUES (?, ?, strftime('%Y-%m-%dT%H:%M:%SZ', 'now'))",
        step.version(), step.name());
    writer.transaction().commit();
    for (const fs::path& folder : writer.transaction().take_unsynced_folders())
      files::confirm_change(folder);
  });
  if (!done) throw SqlError(done.error().with_context(describe(step) + " failed"));
}

}  // namespace

void validate(const std::vector<Migration>& migrations) { by_version(migrations); }

bool migrate(Session& writer, const DbPoolOptions& options) {
  if (options.migrations.empty()) return false;
  const Steps steps = by_version(options.migrations);
  const Migration* const first = next_step(writer.sql(), steps);
  if (first == nullptr) return false;
  if (options.read_only) {
    raise(DbError::Other, "the pool is read_only, and the database lacks {}", describe(*first));
  }

  // With foreign keys on, dropping a parent table to rebuild it would cascade into its children.
  const bool foreign_keys = writer.sql().query_one<bool>("PRAGMA foreign_keys");
  writer.run_script("PRAGMA foreign_keys = OFF");
  writer.mistakes().set_keys_checked_at_commit(foreign_keys);
  const Result<void> done = attempt([&] {
    while (true) {
      // Asked again under the write lock, since another process may be doing the same.
      writer.transaction().begin_write();
      const Migration* const step = next_step(writer.sql(), steps);
      if (step == nullptr) return;
      apply(writer, *step, foreign_keys);
    }
  });
  writer.transaction().rollback();
  writer.mistakes().set_keys_checked_at_commit(false);
  or_throw(done);
  writer.run_script(fmt::format("PRAGMA foreign_keys = {:d}", foreign_keys));
  return true;
}

}  // namespace copool::detail
