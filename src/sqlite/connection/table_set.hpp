#pragma once

#include <sqlite3.h>

#include <algorithm>
#include <set>
#include <string>

namespace copool::detail {

/// A set of tables, which may be all of them.
struct TableSet {
  struct NoCase {
    bool operator()(const std::string& a, const std::string& b) const {
      return sqlite3_stricmp(a.c_str(), b.c_str()) < 0;
    }
  };
  static TableSet everything() { return {.all = true}; }

  bool empty() const { return !all && tables.empty(); }

  void add(const TableSet& other) {
    // Past this, it is cheaper to be vague, and memory stays bounded.
    constexpr std::size_t most_tables = 1000;
    all |= other.all;
    if (!all) tables.insert(other.tables.begin(), other.tables.end());
    all |= tables.size() > most_tables;
    if (all) tables.clear();
  }

  /// Whether these changes may alter a result that depends on `read`.
  bool affects(const TableSet& read) const {
    return all || (read.all && !empty()) || std::ranges::any_of(tables, [&](const auto& name) {
             return read.tables.contains(name);
           });
  }

  bool operator==(const TableSet&) const = default;

  std::set<std::string, NoCase> tables = {};
  bool all = false;
};

}  // namespace copool::detail
