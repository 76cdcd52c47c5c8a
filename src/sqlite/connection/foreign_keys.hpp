#pragma once

#include "sqlite/connection/inspector.hpp"

#include <map>

namespace copool::detail {

/// Inside a transaction SQLite ignores `PRAGMA foreign_keys = OFF`, so a script that rebuilds a
/// parent table deletes its children. This tells whether the statements after it did anything that
/// it was meant to prevent. One of these serves one closure.
///
/// A change to a child table makes no difference if the script goes on to empty or drop that table.
class ForeignKeyWatch {
 public:
  explicit ForeignKeyWatch(const Inspector& inspector) : inspector_(inspector) {}

  /// Reads the schema, so that later statements are not prepared against an old one.
  void load_schema();

  /// Whether the statement uses a changed table, other than to empty or drop it.
  bool would_see_changes(std::string_view sql, const Usage& usage) const;
  /// Call before a statement's first step. `believed_off`: the ignored pragma still stands.
  /// True if the statement may then change rows through a foreign key.
  bool before(std::string_view sql, const Usage& usage, bool believed_off);
  /// Call after that step, which gave `code`.
  void after(int code, std::string_view sql, const Usage& usage);

  /// A table that a foreign key has changed, and whose change would be committed. Or null.
  const std::string* changed_table() const {
    return changed_.empty() ? nullptr : &*changed_.begin();
  }
  bool has_seen_changes() const { return !changed_.empty() || !emptied_.empty(); }
  /// A rollback to a savepoint may bring back a table that was emptied.
  void rolled_back_partly() { changed_.merge(emptied_); }
  void rolled_back() noexcept;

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
  using Tables = std::set<std::string, TableSet::NoCase>;

  const std::vector<Key>& keys_in(const std::string& schema);
  /// The keys in `schemas_`.
  std::vector<Key> keys();
  void note_renamed_parents();
  /// A hash of the values in the columns of `at_risk_`.
  std::size_t fingerprint() const;
  void query(const std::string& sql, const std::function<void(Inspector::Row)>& each_row) const;

  const Inspector& inspector_;
  /// By schema. Loaded when first needed, and again after a change.
  std::map<std::string, std::vector<Key>> keys_;
  Tables changed_;
  Tables emptied_;

  // The state before the current statement.
  std::set<std::string> schemas_;
  std::vector<Key> at_risk_;
  std::int64_t changes_ = 0;
  std::optional<std::size_t> fingerprint_;
  std::vector<Key> keys_before_alter_;
};

}  // namespace copool::detail
