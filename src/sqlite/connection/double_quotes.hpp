#pragma once

#include "sqlite/connection/inspector.hpp"

namespace copool::detail {

/// Finds the double-quoted names that SQLite takes for strings because no column has that name.
/// Under `strict` SQLite refuses them itself, and this is not needed.
class DoubleQuoteCheck {
 public:
  explicit DoubleQuoteCheck(const Inspector& inspector) : inspector_(inspector) {}

  /// The first such name in a statement that has just been prepared.
  std::optional<std::string> find_in_text(std::string_view sql) const;
  /// The same in `parts`, the triggers and views that it runs.
  std::optional<std::string> find_in_parts(std::string_view sql,
                                           const std::set<std::string>& parts);

 private:
  const Inspector& inspector_;
  /// The triggers and views that had no such name, at that version of the schema.
  std::set<std::string> clean_;
  std::optional<std::string> schema_version_;
};

/// The column that SQLite's error `message` says does not exist, if that is what it says.
std::optional<std::string> missing_column(std::string_view message);

/// Makes SQLite refuse such names, or accept them.
void allow_double_quoted_strings(sqlite3* db, bool allowed);

/// Has a connection that refuses them accept them while this exists. Does nothing for null.
class DoubleQuotedStringsAllowed {
 public:
  explicit DoubleQuotedStringsAllowed(sqlite3* db) : db_(db) {
    if (db_ != nullptr) allow_double_quoted_strings(db_, true);
  }
  DoubleQuotedStringsAllowed(const DoubleQuotedStringsAllowed&) = delete;
  DoubleQuotedStringsAllowed& operator=(const DoubleQuotedStringsAllowed&) = delete;
  ~DoubleQuotedStringsAllowed() {
    if (db_ != nullptr) allow_double_quoted_strings(db_, false);
  }

 private:
  sqlite3* const db_;
};

}  // namespace copool::detail
