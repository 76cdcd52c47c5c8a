#include "sqlite/connection/cause.hpp"

#include "sqlite/connection/sql_text.hpp"

#include <sqlite3.h>

namespace copool::detail {
namespace {

/// For a constraint without a name SQLite shows the expression, which is seldom one word.
std::string check_name(std::string_view message) {
  constexpr std::string_view lead = "CHECK constraint failed: ";
  if (!message.starts_with(lead)) return {};
  message.remove_prefix(lead.size());
  const std::string_view word = take_token(message);
  return message.empty() ? std::string(word) : "";
}

/// SQLite names only an index on expressions. For any other it lists the columns.
std::string index_name(std::string_view message) {
  constexpr std::string_view lead = "UNIQUE constraint failed: index '";
  if (!message.starts_with(lead) || !message.ends_with('\'')) return {};
  return std::string(message.substr(lead.size(), message.size() - lead.size() - 1));
}

}  // namespace

DbError with_cause(const DbError& error, std::string_view message) {
  using Cause = DbError::Cause;
  switch (error.sqlite_code()) {
    case SQLITE_CONSTRAINT_UNIQUE:
    case SQLITE_CONSTRAINT_PRIMARYKEY:
    case SQLITE_CONSTRAINT_ROWID: return error.with_cause(Cause::Unique, index_name(message));
    case SQLITE_CONSTRAINT_FOREIGNKEY: return error.with_cause(Cause::ForeignKey);
    case SQLITE_CONSTRAINT_TRIGGER:
      // SQLite runs RESTRICT as a trigger.
      return message.starts_with("FOREIGN KEY constraint failed")
                 ? error.with_cause(Cause::ForeignKey)
                 : error;
    case SQLITE_CONSTRAINT_NOTNULL: return error.with_cause(Cause::NotNull);
    case SQLITE_CONSTRAINT_CHECK: return error.with_cause(Cause::Check, check_name(message));
    case SQLITE_BUSY_SNAPSHOT: return error.with_cause(Cause::Serialization);
    default: return error;
  }
}

}  // namespace copool::detail
