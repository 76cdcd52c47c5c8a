#pragma once

#include "torture/sql_generator.hpp"

namespace copool::test {

/// What a call did, in a form that can be compared.
struct Transcript {
  /// For each statement that was reached: its rows, or "error" and SQLite's code.
  std::vector<std::string> results = {};
  bool succeeded = false;
};

/// The manual's rules on plain SQLite. Each call gets a new connection, so nothing can last from
/// one to the next, and a write runs between BEGIN IMMEDIATE and COMMIT or ROLLBACK.
class SqlModel {
 public:
  /// `on_connect` is a script for each connection.
  SqlModel(fs::path folder, std::string on_connect, bool strict)
      : folder_(std::move(folder)), on_connect_(std::move(on_connect)), strict_(strict) {}

  /// `refused[i]` is true if the pool refused statement `i`, which then counts as an error.
  Transcript run(const GeneratedCall& call, const std::vector<bool>& refused) const;
  /// The rows of each query, or "error".
  std::vector<std::string> ask(const std::vector<std::string>& queries) const;

 private:
  const fs::path folder_;
  const std::string on_connect_;
  const bool strict_;
};

/// Stands for SQLite's code where the pool refused a statement.
inline constexpr int refusal_code = -1;
std::string describe_error(int code);

/// `sql` with `folder` for FOLDER.
std::string in_folder(std::string sql, const fs::path& folder);

}  // namespace copool::test
