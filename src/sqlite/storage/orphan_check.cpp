#include "sqlite/storage/orphan_check.hpp"

#include "sqlite/connection/sql_text.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

bool has_keyword(std::string_view sql, std::string_view keyword) {
  for (std::string_view token; !(token = take_token(sql)).empty();) {
    if (same_name(token, keyword)) return true;
  }
  return false;
}

}  // namespace

OrphanCheck::OrphanCheck(Session& session) : session_(session) {
  session_.statements().drop_idle();
  session_.observe_statements(
      [this](std::string_view sql, const Usage* usage) { before_statement(sql, usage); });
}

OrphanCheck::~OrphanCheck() { session_.observe_statements(nullptr); }

void OrphanCheck::before_statement(std::string_view sql, const Usage* usage) {
  if (watches_all_) return;
  const bool unseen =
      usage == nullptr || (usage->is_control && has_keyword(sql, "writable_schema"));
  const bool changes_schema = unseen || usage->writes.all;
  if (changes_schema && !first_keys_) {
    first_keys_ = keys();
    for (const auto& child : *first_keys_) {
      if (!mismatch_in(child.first).empty()) first_mismatches_.insert(child.first);
    }
  }
  if (unseen) {
    for (const auto& child : keys()) watch(child.first);
    watches_all_ = true;
    return;
  }
  for (const std::string& table : usage->writes.tables) {
    watch(table);
    watch_children_of(table);
  }
  if (starts_with_keyword(sql, "ALTER")) before_alter_table(sql);
  if (changes_schema || starts_with_keyword(sql, "ROLLBACK")) {
    keys_.reset();
    // A cached statement's `usage` would lack the tables that a new trigger writes.
    session_.statements().drop_idle();
  }
}

void OrphanCheck::before_alter_table(std::string_view sql) {
  take_token(sql);
  take_token(sql);
  std::string table = unquoted(take_token(sql));
  if (starts_with_keyword(sql, ".")) {
    take_token(sql);
    table = unquoted(take_token(sql));
  }
  // A new column is NULL in every row, unless it has a value of its own.
  if (has_keyword(sql, "REFERENCES") && (has_keyword(sql, "DEFAULT") || has_keyword(sql, "AS"))) {
    watch(table);
  }
  if (!same_name(take_token(sql), "RENAME") || !same_name(take_token(sql), "TO")) return;

  const std::string name = unquoted(take_token(sql));
  if (watched_.contains(table) || watched_.contains(name)) {
    watch(table);
    watched_.try_emplace(name);
  }
  // In this mode the children do not follow their parent to its new name.
  if (is_enabled(session_.handle(), SQLITE_DBCONFIG_LEGACY_ALTER_TABLE)) watch_children_of(table);
}

void OrphanCheck::watch(const std::string& table) {
  if (watched_.contains(table)) return;
  Orphans found;
  if (const auto child = keys().find(table); child != keys().end()) {
    for (const Key& key : child->second) {
      for (const auto& [value, rows] : orphans_of(table, key)) found[value] += rows;
    }
  }
  watched_.emplace(table, std::move(found));
}

void OrphanCheck::watch_children_of(const std::string& parent) {
  const auto is_to_parent = [&](const Key& key) { return same_name(key.parent, parent); };
  for (const auto& [child, its_keys] : keys()) {
    if (std::ranges::any_of(its_keys, is_to_parent)) watch(child);
  }
}

void OrphanCheck::finish(const Strictness& strictness, std::string_view step) {
  keys_.reset();
  if (watches_all_ || !watched_.empty()) check_rows(strictness, step);
  if (first_keys_) check_keys(strictness, step);
}

void OrphanCheck::check_keys(const Strictness& strictness, std::string_view step) {
  const auto lacks_parent = [](const Key& key) { return !key.parent_exists; };
  for (const auto& [child, its_keys] : keys()) {
    if (const std::string mismatch = mismatch_in(child); !mismatch.empty()) {
      const std::string problem =
          mismatch +
          ": a foreign key must refer to a primary key or to the columns of a unique index";
      if (!first_mismatches_.contains(child)) throw SqlError(sqlite_error(SQLITE_ERROR, problem));
      strictness.warn(problem, {}, {.name = step});
    }
    // A new table may refer to one that a later step creates.
    const auto before = first_keys_->find(child);
    if (before == first_keys_->end() || std::ranges::any_of(before->second, lacks_parent)) continue;
    if (const auto key = std::ranges::find_if(its_keys, lacks_parent); key != its_keys.end()) {
      strictness.report(
          fmt::format("a foreign key of {0} now refers to {1}, which does not exist, so writes to "
                      "{0} will fail. Keys follow a table that is renamed: to rebuild one, create "
                      "its replacement under a new name, drop the old one, and rename last",
                      child, key->parent),
          {}, {.name = step});
    }
  }
}

void OrphanCheck::check_rows(const Strictness& strictness, std::string_view step) {
  // The rows of a table that is gone may live on under any other name.
  Orphans moved;
  for (const auto& [table, old] : watched_) {
    if (keys().contains(table)) continue;
    for (const auto& [value, rows] : old) moved[value] += rows;
  }
  for (const auto& [child, its_keys] : keys()) {
    if (!watches_all_ && !watched_.contains(child)) continue;
    Orphans& old = watched_[child];
    for (const Key& key : its_keys) {
      std::int64_t total = 0;
      for (const auto& [value, rows] : orphans_of(child, key)) {
        total += rows;
        const std::int64_t own = std::min(rows, old[value]);
        old[value] -= own;
        if (rows == own) continue;
        moved[value] -= rows - own;
        if (moved[value] >= 0) continue;
        throw SqlError(sqlite_error(
            SQLITE_CONSTRAINT_FOREIGNKEY,
            fmt::format("a foreign key of {} has no parent row in {}{}", child, key.parent,
                        key.parent_exists ? ". Foreign keys are off during a step, so it must "
                                            "delete or update child rows itself"
                                          : ", which no longer exists")));
      }
      if (total == 0) continue;
      strictness.warn(fmt::format("{} has rows with no parent row in {} from before this step ({} "
                                  "in all). PRAGMA foreign_key_check lists them",
                                  child, key.parent, total),
                      {}, {.name = step});
    }
  }
}

const OrphanCheck::Keys& OrphanCheck::keys() {
  if (keys_) return *keys_;
  Keys found;
  // A key that names no parent column refers to the primary key.
  query(R"(SELECT t.name, k.seq, k."table", k."from",
                  coalesce(k."to", (SELECT name FROM pragma_table_info(k."table", 'main')
                                    WHERE pk = k.seq + 1)),
                  EXISTS (SELECT 1 FROM pragma_table_info(k."table", 'main'))
           FROM main.sqlite_schema t, pragma_foreign_key_list(t.name, 'main') k
           WHERE t.type = 'table' AND t.sql LIKE '%REFERENCES%' ORDER BY t.name, k.id, k.seq)",
        [&](Inspector::Row row) {
          std::vector<Key>& its_keys = found[std::string(row[0])];
          if (row[1] == "0") its_keys.push_back({std::string(row[2]), row[5] == "1"});
          its_keys.back().columns.emplace_back(row[3]);
          its_keys.back().parent_columns.emplace_back(row[4]);
        });
  return keys_.emplace(std::move(found));
}

std::string OrphanCheck::mismatch_in(const std::string& table) const {
  // SQLite finds it while it prepares the pragma, so no row is read.
  std::string error = session_.inspector().try_prepare(
      fmt::format("PRAGMA main.foreign_key_check({})", quote_name(table)));
  return error.contains("mismatch") ? error : "";
}

OrphanCheck::Orphans OrphanCheck::orphans_of(const std::string& table, const Key& key) const {
  std::string value = "''";
  std::string is_set = "1";
  std::string matches = "1";
  for (std::size_t i = 0; i < key.columns.size(); ++i) {
    const std::string column = "c." + quote_name(key.columns[i]);
    value += fmt::format(" || hex({}) || ','", column);
    is_set += fmt::format(" AND {} IS NOT NULL", column);
    // As for a foreign key, the parent's affinity and collation decide.
    matches += fmt::format(" AND p.{} = +{}", quote_name(key.parent_columns[i]), column);
  }
  std::string sql =
      fmt::format("SELECT {} FROM main.{} c WHERE {}", value, quote_name(table), is_set);
  if (key.parent_exists) {
    sql += fmt::format(" AND NOT EXISTS (SELECT 1 FROM main.{} p WHERE {})", quote_name(key.parent),
                       matches);
  }
  Orphans found;
  // `check_keys` reports a key whose parent lacks its column.
  if (session_.inspector().try_prepare(sql).starts_with("no such column")) return found;
  query(sql, [&](Inspector::Row row) { ++found[std::hash<std::string_view>()(row.front())]; });
  return found;
}

void OrphanCheck::query(const std::string& sql,
                        const std::function<void(Inspector::Row)>& each_row) const {
  if (const int code = session_.inspector().run(sql, each_row); code != SQLITE_OK) {
    throw SqlError(sqlite_error(code, sqlite3_errmsg(session_.handle()))
                       .with_context("cannot check the foreign keys"));
  }
}

}  // namespace copool::detail
