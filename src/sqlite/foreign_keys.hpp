#pragma once

#include "sqlite/inspector.hpp"

namespace copool::detail {

/// Inside a transaction SQLite ignores `PRAGMA foreign_keys = OFF`, so a script that rebuilds a
/// parent table deletes its children. This tells whether a later statement did anything that the
/// pragma was meant to prevent. One of these serves one closure.
class ForeignKeyWatch {
 public:
  /// Reads the schema, so that later statements are not prepared against an old one.
  explicit ForeignKeyWatch(const Inspector& inspector) : inspector_(inspector) { keys(); }

  /// Call before a statement's first step. True if it may change rows through a foreign key.
  bool before(std::string_view sql, const Usage& usage);
  /// Call after that step, which gave `code`. Gives what a foreign key changed, if anything.
  std::optional<std::string> after(int code, const Usage& usage);

 private:
  /// One column of a foreign key.
  struct Key {
    std::string schema;
    std::string child;
    std::string column;
    std::string parent;
    /// CASCADE, SET NULL or SET DEFAULT.
    bool has_action;
  };

  const std::vector<Key>& keys();
  std::multiset<std::string> parents();
  /// A hash of the values in the columns of `at_risk_`.
  std::size_t fingerprint() const;
  void query(const std::string& sql, const std::function<void(Inspector::Row)>& each_row) const;

  const Inspector& inspector_;
  /// Loaded again when they are needed after a change to the schema.
  std::optional<std::vector<Key>> keys_;

  // The state before the current statement.
  std::vector<Key> at_risk_;
  std::int64_t changes_ = 0;
  std::optional<std::size_t> fingerprint_;
  std::optional<std::multiset<std::string>> parents_;
};

}  // namespace copool::detail
