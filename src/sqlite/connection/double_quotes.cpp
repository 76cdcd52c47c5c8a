#include "sqlite/connection/double_quotes.hpp"

#include "sqlite/connection/sql_text.hpp"

#include <spdlog/fmt/fmt.h>
#include <utility>

namespace copool::detail {
namespace {

/// The statement with backticks for its double quotes. SQLite never takes those for a string.
std::string with_backticks(std::string_view sql) {
  std::string changed;
  for (std::string_view token; !(token = take_token(sql)).empty();) {
    if (token.starts_with('"')) {
      changed += '`';
      for (std::size_t i = 1; i + 1 < token.size(); ++i) {
        changed.append(token[i] == '`' ? 2 : 1, token[i]);
        if (token[i] == '"') ++i;
      }
      changed += '`';
    } else {
      changed += token;
    }
    changed += sql.substr(0, sql.size() - skip_trivia(sql).size());
  }
  return changed;
}

}  // namespace

std::optional<std::string> missing_column(std::string_view message) {
  constexpr std::string_view start = "no such column: ";
  if (!message.starts_with(start)) return std::nullopt;
  message.remove_prefix(start.size());
  // Newer versions quote the name, and add advice of their own.
  if (message.starts_with('"')) message = message.substr(1, message.rfind("\" - ") - 1);
  return std::string(message);
}

void allow_double_quoted_strings(sqlite3* db, bool allowed) {
  set_enabled(db, SQLITE_DBCONFIG_DQS_DML, allowed);
  set_enabled(db, SQLITE_DBCONFIG_DQS_DDL, allowed);
}

std::optional<std::string> DoubleQuoteCheck::find_in_text(std::string_view sql) const {
  // Preparing a pragma carries it out.
  if (starts_with_keyword(sql, "PRAGMA") || starts_with_keyword(sql, "EXPLAIN")) {
    return std::nullopt;
  }
  return missing_column(inspector_.try_prepare(with_backticks(sql)));
}

std::optional<std::string> DoubleQuoteCheck::find_in_parts(std::string_view sql,
                                                           const std::set<std::string>& parts) {
  sqlite3* const db = inspector_.handle();
  // After a read in the closure's own BEGIN, its first write could no longer wait for the lock.
  const bool would_take_read_lock = sqlite3_get_autocommit(db) == 0 &&
                                    sqlite3_db_readonly(db, "main") == 0 &&
                                    sqlite3_txn_state(db, "main") == SQLITE_TXN_NONE;
  if (would_take_read_lock || !is_enabled(db, SQLITE_DBCONFIG_DQS_DML) ||
      inspector_.has_running_statement()) {
    return std::nullopt;
  }

  constexpr std::size_t most_names = 1000;
  const auto version = inspector_.value("PRAGMA main.schema_version");
  if (std::exchange(schema_version_, version) != version || clean_.size() > most_names) {
    clean_.clear();
  }
  const bool suspect = std::ranges::any_of(parts, [&](const std::string& name) {
    return !clean_.contains(name) &&
           inspector_.value(fmt::format("SELECT 1 FROM main.sqlite_schema WHERE name = {} COLLATE "
                                        "NOCASE AND instr(sql, '\"')",
                                        quote_text(name)));
  });

  std::optional<std::string> found;
  if (suspect) {
    // This makes every cached statement be prepared again, which is why the result is remembered.
    set_enabled(db, SQLITE_DBCONFIG_DQS_DML, false);
    found = missing_column(inspector_.try_prepare(std::string(sql)));
    set_enabled(db, SQLITE_DBCONFIG_DQS_DML, true);
  }
  if (!found) clean_.insert(parts.begin(), parts.end());
  return found;
}

}  // namespace copool::detail
