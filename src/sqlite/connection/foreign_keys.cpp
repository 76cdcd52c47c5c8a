#include "sqlite/connection/foreign_keys.hpp"

#include "sqlite/connection/sql_text.hpp"
#include "sqlite/files/errors.hpp"

#include <boost/container_hash/hash.hpp>

namespace copool::detail {

namespace {

/// The table of a DROP TABLE, or of a DELETE without a condition.
std::optional<std::string> table_emptied_by(std::string_view sql) {
  const auto take = [&](std::string_view word) {
    const bool found = starts_with_keyword(sql, word);
    if (found) take_token(sql);
    return found;
  };
  if (!(take("DELETE") && take("FROM")) && !(take("DROP") && take("TABLE"))) return std::nullopt;
  if (take("IF")) take("EXISTS");
  std::string_view name = take_token(sql);
  if (take(".")) name = take_token(sql);
  return take_token(sql).empty() ? std::optional(unquoted(name)) : std::nullopt;
}

}  // namespace

void ForeignKeyWatch::load_schema() {
  keys_.clear();
  keys_in("main");
}

bool ForeignKeyWatch::would_see_changes(std::string_view sql, const Usage& usage) const {
  if (changed_.empty()) return false;
  // The authorizer also reports what SQLite reads to check foreign keys, so the text is used.
  const std::optional<std::string> emptied = table_emptied_by(sql);
  if (emptied && changed_.contains(*emptied)) return false;
  for (std::string_view token; !(token = take_token(sql)).empty();) {
    if (changed_.contains(unquoted(token))) return true;
  }
  return std::ranges::any_of(usage.read_by_parts,
                             [&](const std::string& table) { return changed_.contains(table); });
}

bool ForeignKeyWatch::before(std::string_view sql, const Usage& usage, bool believed_off) {
  sqlite3* const db = inspector_.handle();
  at_risk_.clear();
  fingerprint_.reset();
  keys_before_alter_.clear();
  if (!believed_off) return false;

  // In this mode, it depends on the pragma whether the children follow a table that is renamed.
  const bool legacy_alter =
      starts_with_keyword(sql, "ALTER") && is_enabled(db, SQLITE_DBCONFIG_LEGACY_ALTER_TABLE);
  if (!legacy_alter && !usage.changes_rows) return false;

  // Reading a database that the statement does not use would lock it for the whole transaction.
  const bool has_others =
      !inspector_.attached().empty() || sqlite3_db_filename(db, "temp") != nullptr;
  schemas_ = has_others ? inspector_.schemas_used_by(sql) : std::set<std::string>{"main"};
  if (legacy_alter) keys_before_alter_ = keys();

  const auto& written = usage.writes.tables;
  for (const Key& key : keys()) {
    if (!key.has_action || !written.contains(key.parent) || !written.contains(key.child)) continue;
    query(fmt::format("SELECT 1 FROM {}.{} LIMIT 1", quote_name(key.schema), quote_name(key.child)),
          [&](Inspector::Row) { at_risk_.push_back(key); });
  }
  changes_ = sqlite3_total_changes64(db);
  // SQLite counts the rows that triggers change too, so then the children must be looked at.
  // DROP TABLE runs no triggers of its own.
  if (!at_risk_.empty() && !usage.parts.empty() && !usage.writes.all) fingerprint_ = fingerprint();
  return !at_risk_.empty();
}

void ForeignKeyWatch::after(int code, std::string_view sql, const Usage& usage) {
  if (usage.writes.all) keys_.clear();
  if (code != SQLITE_ROW && code != SQLITE_DONE) return;
  if (starts_with_keyword(sql, "ROLLBACK")) rolled_back_partly();
  if (!keys_before_alter_.empty()) note_renamed_parents();

  // The statement's own rows are counted only once it has ended.
  sqlite3* const db = inspector_.handle();
  const std::int64_t own = code == SQLITE_DONE ? sqlite3_changes64(db) : 0;
  if (!at_risk_.empty() && sqlite3_total_changes64(db) - changes_ > own &&
      (!fingerprint_ || fingerprint() != *fingerprint_)) {
    for (const Key& key : at_risk_) changed_.insert(key.child);
  }
  if (const std::optional<std::string> table = table_emptied_by(sql)) {
    emptied_.insert(changed_.extract(*table));
  }
}

void ForeignKeyWatch::note_renamed_parents() {
  const std::vector<Key> now = keys();
  if (now.size() != keys_before_alter_.size()) return;
  for (std::size_t i = 0; i < now.size(); ++i) {
    if (now[i].parent != keys_before_alter_[i].parent) changed_.insert(now[i].child);
  }
}

void ForeignKeyWatch::rolled_back() noexcept {
  changed_.clear();
  emptied_.clear();
  keys_.clear();
}

const std::vector<ForeignKeyWatch::Key>& ForeignKeyWatch::keys_in(const std::string& schema) {
  if (const auto known = keys_.find(schema); known != keys_.end()) return known->second;
  std::vector<Key> found;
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
  return keys_[schema] = std::move(found);
}

std::vector<ForeignKeyWatch::Key> ForeignKeyWatch::keys() {
  std::vector<Key> all;
  for (const std::string& schema : schemas_) {
    std::ranges::copy(keys_in(schema), std::back_inserter(all));
  }
  return all;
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
