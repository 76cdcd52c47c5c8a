#include "sqlite/foreign_keys.hpp"

#include "sqlite/failure.hpp"
#include "sqlite/sql_text.hpp"

#include <boost/container_hash/hash.hpp>

namespace copool::detail {

bool ForeignKeyWatch::before(std::string_view sql, const Usage& usage) {
  sqlite3* const db = inspector_.handle();
  at_risk_.clear();
  fingerprint_.reset();
  parents_.reset();

  // In this mode, it depends on the pragma whether the children follow a table that is renamed.
  if (starts_with_keyword(sql, "ALTER") && is_enabled(db, SQLITE_DBCONFIG_LEGACY_ALTER_TABLE)) {
    parents_ = parents();
  }
  if (!usage.changes_rows) return false;

  const auto& written = usage.writes.tables;
  for (const Key& key : keys()) {
    if (key.has_action && written.contains(key.parent) && written.contains(key.child)) {
      at_risk_.push_back(key);
    }
  }
  changes_ = sqlite3_total_changes64(db);
  // SQLite counts the rows that triggers change too, so then the children must be looked at.
  // DROP TABLE runs no triggers of its own.
  if (!at_risk_.empty() && !usage.parts.empty() && !usage.writes.all) fingerprint_ = fingerprint();
  return !at_risk_.empty();
}

std::optional<std::string> ForeignKeyWatch::after(int code, const Usage& usage) {
  if (usage.writes.all) keys_.reset();
  if (code != SQLITE_ROW && code != SQLITE_DONE) return std::nullopt;

  if (parents_) {
    const std::multiset<std::string> now = parents();
    if (now.size() == parents_->size() && now != *parents_) return "the tables that refer to it";
  }
  if (at_risk_.empty()) return std::nullopt;

  // The statement's own rows are counted only once it has ended.
  sqlite3* const db = inspector_.handle();
  const std::int64_t own = code == SQLITE_DONE ? sqlite3_changes64(db) : 0;
  const bool changed_others = sqlite3_total_changes64(db) - changes_ > own;
  if (!changed_others || (fingerprint_ && fingerprint() == *fingerprint_)) return std::nullopt;
  return "rows that refer to " + at_risk_.front().parent;
}

const std::vector<ForeignKeyWatch::Key>& ForeignKeyWatch::keys() {
  if (keys_) return *keys_;
  std::vector<std::string> schemas = inspector_.attached();
  schemas.emplace_back("main");
  if (sqlite3_db_filename(inspector_.handle(), "temp") != nullptr) schemas.emplace_back("temp");

  std::vector<Key> found;
  for (const std::string& schema : schemas) {
    query(fmt::format(R"(SELECT t.name, k."from", k."table",
                                k.on_delete NOT IN ('NO ACTION', 'RESTRICT') OR
                                k.on_update NOT IN ('NO ACTION', 'RESTRICT')
                         FROM {}.sqlite_master t, pragma_foreign_key_list(t.name, {}) k
                         WHERE t.type = 'table')",
                      quote_name(schema), quote_text(schema)),
          [&](Inspector::Row row) {
            found.push_back({schema, std::string(row[0]), std::string(row[1]), std::string(row[2]),
                             row[3] == "1"});
          });
  }
  return keys_.emplace(std::move(found));
}

std::multiset<std::string> ForeignKeyWatch::parents() {
  std::multiset<std::string> names;
  for (const Key& key : keys()) names.insert(key.parent);
  return names;
}

std::size_t ForeignKeyWatch::fingerprint() const {
  std::size_t hash = 0;
  for (const Key& key : at_risk_) {
    query(fmt::format("SELECT quote({}) FROM {}.{}", quote_name(key.column), quote_name(key.schema),
                      quote_name(key.child)),
          [&](Inspector::Row row) { boost::hash_combine(hash, row.front()); });
  }
  return hash;
}

void ForeignKeyWatch::query(const std::string& sql,
                            const std::function<void(Inspector::Row)>& each_row) const {
  if (const int code = inspector_.run(sql, each_row); code != SQLITE_OK) {
    throw SqlError(sqlite_error(code, sqlite3_errstr(code))
                       .with_kind(DbError::Sql)
                       .with_context("cannot check the effect of PRAGMA foreign_keys"));
  }
}

}  // namespace copool::detail
