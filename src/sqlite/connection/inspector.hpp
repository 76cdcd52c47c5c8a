#pragma once

#include "sqlite/connection/authorizer.hpp"

#include <functional>
#include <span>

namespace copool::detail {

/// Lets the pool query a connection in the middle of a user's statement or closure. The authorizer,
/// the statement cache and the session's record of errors see nothing of it.
class Inspector {
 public:
  /// One row, as text. NULL is an empty string.
  using Row = std::span<const std::string_view>;

  explicit Inspector(Authorizer& authorizer) : authorizer_(authorizer) {}

  sqlite3* handle() const noexcept { return authorizer_.db; }

  /// Runs `sql`, and returns SQLite's result code.
  int run(const std::string& sql, const std::function<void(Row)>& each_row = nullptr) const;
  /// The first value of the last row. Nothing if there is none, or the query fails.
  std::optional<std::string> value(const std::string& sql) const;
  /// Prepares `sql` without running it, and returns the error message, if any.
  std::string try_prepare(const std::string& sql) const;

  /// The names of the attached databases.
  std::vector<std::string> attached() const;
  /// The databases that a statement uses. Empty if that cannot be told.
  std::set<std::string> schemas_used_by(std::string_view sql) const;
  /// Empty for a database in memory or in a temporary file.
  std::string file_of(const std::string& schema) const;
  /// Whether the file of a schema has been deleted or replaced.
  bool has_moved(const std::string& schema) const;
  /// The open file of a schema, or null.
  sqlite3_file* open_file_of(const std::string& schema) const;
  /// The VFS of a schema.
  std::string_view vfs_of(const std::string& schema) const;
  /// Whether a statement has been stepped and not yet reset.
  bool has_running_statement(bool writing_only = false) const;

 private:
  Authorizer& authorizer_;
};

}  // namespace copool::detail
