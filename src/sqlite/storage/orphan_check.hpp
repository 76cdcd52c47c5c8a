#pragma once

#include "sqlite/connection/session.hpp"

#include <map>
#include <unordered_map>

namespace copool::detail {

/// A migration runs with foreign keys off. This finds the violations that one step has added, and
/// scans only the tables that the step could affect.
///
/// While it lives it sees each statement of the session, and notes a table's orphans just before
/// the first statement that could add one. An orphan is known by the value of its key, since a
/// rebuild changes rowids and may change names.
class OrphanCheck {
 public:
  explicit OrphanCheck(Session& session);
  OrphanCheck(const OrphanCheck&) = delete;
  OrphanCheck& operator=(const OrphanCheck&) = delete;
  ~OrphanCheck();

  /// Call when the step has ended. Throws if it has added an orphan or an unusable key, and logs
  /// the orphans that were there before.
  void finish(const Strictness& strictness, std::string_view step);

 private:
  struct Key {
    std::string parent;
    bool parent_exists = false;
    std::vector<std::string> columns = {};
    std::vector<std::string> parent_columns = {};
  };
  template <class T>
  using ByTable = std::map<std::string, T, TableSet::NoCase>;
  using Keys = ByTable<std::vector<Key>>;
  /// The number of rows for each hash of a key's value.
  using Orphans = std::unordered_map<std::size_t, std::int64_t>;

  void before_statement(std::string_view sql, const Usage* usage);
  void before_alter_table(std::string_view sql);
  /// Notes the orphans of `table`, unless that has been done.
  void watch(const std::string& table);
  void watch_children_of(const std::string& parent);

  void check_keys(const Strictness& strictness, std::string_view step);
  void check_rows(const Strictness& strictness, std::string_view step);

  /// The foreign keys of each child table, as they are now.
  const Keys& keys();
  /// SQLite's complaint if a key of `table` matches no unique index of its parent, or empty.
  std::string mismatch_in(const std::string& table) const;
  Orphans orphans_of(const std::string& table, const Key& key) const;
  void query(const std::string& sql, const std::function<void(Inspector::Row)>& each_row) const;

  Session& session_;
  std::optional<Keys> keys_;
  /// The keys before the step first changed the schema, and the tables with a mismatch then.
  std::optional<Keys> first_keys_;
  std::set<std::string, TableSet::NoCase> first_mismatches_;
  ByTable<Orphans> watched_;
  /// The step can make changes that are not seen here.
  bool watches_all_ = false;
};

}  // namespace copool::detail
