#include "sqlite/connection/integrity.hpp"

#include "sqlite/connection/sql_text.hpp"

#include <limits>

namespace copool::detail {
namespace {

/// Whether REINDEX or an UPDATE can fix what this line of an integrity check reports.
bool is_repairable(std::string_view line) {
  return line.contains("missing from index") || line.starts_with("wrong # of entries in index") ||
         line.starts_with("non-unique entry in index") || line.contains(" value in ") ||
         line.contains("values differ from index") || line.starts_with("CHECK constraint failed") ||
         line.starts_with("malformed inverted index");
}

/// Whether the line is about a page that the disk did not give, which says nothing of its content.
bool is_read_failure(std::string_view line) {
  return line.contains(fmt::format("unable to get the page. error code={}", SQLITE_IOERR_READ)) ||
         line.contains("failed to get page");
}

/// SQLite 3.40 misreads the types in a WITHOUT ROWID table whose key is not its first columns, and
/// reports faults that are not there. So a query confirms each such line.
bool is_false_report(Connection& db, std::string_view line) {
  constexpr std::string_view separator = " value in ";
  const std::size_t at = line.find(separator);
  if (at == std::string_view::npos) return false;
  const auto place = db.query_optional<std::tuple<std::string, std::string>>(
      R"(SELECT t.name, c.name FROM pragma_table_list t, pragma_table_xinfo(t.name, 'main') c
         WHERE t.schema = 'main' AND t.wr AND t.name || '.' || c.name = ?)",
      line.substr(at + separator.size()));
  if (!place) return false;

  const std::string_view kind = line.substr(0, at);
  const std::string_view bad_types = kind == "NULL"       ? "IN ('null')"
                                     : kind == "NUMERIC"  ? "IN ('integer', 'real')"
                                     : kind == "non-TEXT" ? "NOT IN ('null', 'text')"
                                     : kind == "non-BLOB" ? "NOT IN ('null', 'blob')"
                                     : kind == "non-REAL" ? "NOT IN ('null', 'real', 'integer')"
                                     : kind.starts_with("non-INT") ? "NOT IN ('null', 'integer')"
                                                                   : "";
  // typeof, because SQLite takes IS NULL on a NOT NULL column for false without looking.
  const auto& [table, column] = *place;
  return !bad_types.empty() && !db.query_optional<int>(fmt::format(
                                   "SELECT 1 FROM main.{} NOT INDEXED WHERE typeof({}) {}",
                                   quote_name(table), quote_name(column), bad_types));
}

/// The faults that SQLite's check reports, without those that are false.
std::vector<std::string> reported_faults(Connection& db) {
  constexpr std::size_t most = 100;
  std::set<std::string> false_reports;
  std::vector<std::string> faults;
  const auto check = [&](std::size_t limit) {
    std::size_t lines = 0;
    for (std::string& line :
         db.query<std::string>(fmt::format("PRAGMA main.integrity_check({})", limit))) {
      ++lines;
      if (line == "ok" || false_reports.contains(line)) continue;
      if ((faults.empty() || faults.back() != line) && is_false_report(db, line)) {
        false_reports.insert(std::move(line));
      } else {
        faults.push_back(std::move(line));
        if (faults.size() == most) break;
      }
    }
    return lines;
  };
  // False reports count towards the limit, and may have ended the check early.
  if (check(most) == most && faults.empty()) check(std::numeric_limits<int>::max());
  return faults;
}

/// The expressions of the CHECK constraints in a CREATE TABLE statement, in their parentheses.
std::vector<std::string_view> check_constraints(std::string_view sql) {
  std::vector<std::string_view> expressions;
  for (std::string_view token; !(token = take_token(sql)).empty();) {
    if (!same_name(token, "CHECK")) continue;
    const std::string_view from = sql;
    int depth = 0;
    do {
      token = take_token(sql);
      depth += token == "(" ? 1 : token == ")" ? -1 : 0;
    } while (depth > 0 && !token.empty());
    expressions.push_back(from.substr(0, from.size() - sql.size()));
  }
  return expressions;
}

/// A read-only connection does not load CHECK constraints, so SQLite's check passes over them.
std::optional<std::string> find_broken_check_constraint(Session& session) {
  Connection& db = session.sql();
  if (db.query_one<bool>("PRAGMA ignore_check_constraints")) return std::nullopt;
  // SQLite allows them in every schema that it loads. This connection is not used again.
  allow_double_quoted_strings(session.handle(), true);
  for (const auto& [table, sql] : db.query_all<std::tuple<std::string, std::string>>(
           "SELECT name, sql FROM main.sqlite_schema WHERE type = 'table' AND rootpage > 0")) {
    std::string broken;
    for (const std::string_view expression : check_constraints(sql)) {
      broken += fmt::format("{}NOT {}", broken.empty() ? "" : " OR ", expression);
    }
    if (broken.empty()) continue;

    // Through the inspector, since a schema that another program made may not be UTF-8.
    bool found = false;
    const int code =
        session.inspector().run(fmt::format("SELECT 1 FROM main.{} NOT INDEXED WHERE {} LIMIT 1",
                                            quote_name(table), broken),
                                [&](Inspector::Row) { found = true; });
    if (code != SQLITE_OK) session.fail(code, {});
    if (found) return "CHECK constraint failed in " + table;
  }
  return std::nullopt;
}

bool shows_damage(const Inspector& inspector, const std::string& schema) {
  bool damaged = false;
  const int code = inspector.run(
      fmt::format("PRAGMA {}.quick_check", quote_name(schema)), [&](Inspector::Row row) {
        damaged |= row[0] != "ok" && !is_repairable(row[0]) && !is_read_failure(row[0]);
      });
  return damaged || is_damage(code);
}

}  // namespace

Result<void> check_integrity(Session& session, const fs::path& shown_as) {
  std::vector<std::string> faults = reported_faults(session.sql());
  if (std::ranges::any_of(faults, is_read_failure)) {
    throw SqlError(sqlite_error(SQLITE_IOERR_READ, fmt::format("{}: {}", shown_as.native(),
                                                               sqlite3_errstr(SQLITE_IOERR_READ))));
  }
  const auto damage = std::ranges::find_if_not(faults, is_repairable);
  if (damage != faults.end()) {
    throw SqlError(
        sqlite_error(SQLITE_CORRUPT, fmt::format("{} is damaged: {}", shown_as.native(), *damage)));
  }
  if (faults.empty() && sqlite3_db_readonly(session.handle(), "main") == 1) {
    if (auto broken = find_broken_check_constraint(session)) faults.push_back(std::move(*broken));
  }
  if (faults.empty()) return {};
  return std::unexpected(sqlite_error(
      SQLITE_CORRUPT_INDEX,
      fmt::format("{} has a fault that SQL, such as REINDEX or an UPDATE, can repair: {}",
                  shown_as.native(), faults.front())));
}

std::optional<std::string> find_other_damaged_file(const Inspector& inspector, std::string_view sql,
                                                   const OpenParameters& target) {
  constexpr const char* unnamed = "a file other than the pool's own";
  const auto name_of = [&](const std::string& schema) {
    return fmt::format("the database {} ({})", schema, inspector.file_of(schema));
  };

  // No statement can run until every schema has loaded, so then this one is tried by itself.
  if (starts_with_keyword(sql, "ATTACH") ||
      is_damage(inspector.run("SELECT 1 FROM main.sqlite_schema LIMIT 1"))) {
    const Result<void> alone =
        attempt([&] { Session(target).run_script("SELECT 1 FROM main.sqlite_schema LIMIT 1"); });
    if (!alone && alone.error().kind() == DbError::Corrupt) return std::nullopt;
    return unnamed;
  }

  std::set<std::string> used = inspector.schemas_used_by(sql);
  if (used.size() == 1) {
    return *used.begin() == "main" ? std::nullopt : std::optional(name_of(*used.begin()));
  }
  // The others come first, so that a bad upload does not cost a scan of the main database.
  for (const std::string& schema : inspector.attached()) {
    if ((used.empty() || used.contains(schema)) && shows_damage(inspector, schema)) {
      return name_of(schema);
    }
  }
  return shows_damage(inspector, "main") ? std::nullopt : std::optional<std::string>(unnamed);
}

}  // namespace copool::detail
