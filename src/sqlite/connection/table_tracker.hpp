#pragma once

#include "sqlite/connection/table_set.hpp"

#include <utility>

namespace copool::detail {

/// Records which tables a connection's closures use, for subscriptions and caches.
class TableTracker {
 public:
  /// Whether later closures note the tables that they write. If not, they count as writing all.
  void track_writes(bool on) noexcept { tracking_ = on; }
  /// Adds the text of each later statement to `texts`, unless that is null.
  void record_sql(std::set<std::string>* texts) noexcept { recorded_ = texts; }

  void begin_closure() noexcept {
    by_closure_.tables.clear();
    by_closure_.all = !tracking_;
  }
  void note_statement(std::string_view sql) {
    if (recorded_ != nullptr) recorded_->emplace(sql);
  }
  void note_writes(const TableSet& tables) {
    if (tracking_) by_closure_.add(tables);
  }
  /// For a closure that may have written to any table.
  void note_unknown_writes() noexcept { by_closure_.all = true; }

  /// Counts the last closure's writes as part of the transaction.
  void keep_writes() { by_transaction_.add(by_closure_); }
  /// Returns the tables that the transaction wrote, and forgets them.
  TableSet take_writes() noexcept { return std::exchange(by_transaction_, {}); }
  void discard_writes() noexcept {
    if (!by_transaction_.empty()) by_transaction_ = {};
  }

 private:
  bool tracking_ = false;
  TableSet by_closure_;
  TableSet by_transaction_;
  std::set<std::string>* recorded_ = nullptr;
};

}  // namespace copool::detail
