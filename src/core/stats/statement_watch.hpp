#pragma once

#include "core/stats/statement_table.hpp"

namespace copool::detail {

/// Passes the statements of one connection's calls on to the pool's table, and remembers the
/// slowest of each call. What runs outside `begin` and `end`, such as a migration, is not counted.
class StatementWatch {
 public:
  void begin(StatementTable& table, std::source_location where) noexcept {
    table_ = &table;
    where_ = where;
    slowest_time_ = Duration::min();
  }
  void end() noexcept { table_ = nullptr; }
  bool active() const noexcept { return table_ != nullptr; }

  /// `record` is kept by the caller between runs of `sql`, to save looking it up.
  void add(std::string_view sql, const StatementRun& run,
           std::shared_ptr<StatementRecord>& record) noexcept {
    if (!active()) return;
    try {
      if (!record || record->dropped()) record = table_->find(sql, where_);
    } catch (const std::bad_alloc&) {
      return;
    }
    record->add(run);
    if (run.time <= slowest_time_) return;
    slowest_time_ = run.time;
    if (slowest_ != record) slowest_ = record;
  }
  void add(std::string_view sql, const StatementRun& run) noexcept {
    std::shared_ptr<StatementRecord> record;
    add(sql, run, record);
  }

  /// For a call whose only statement was added without its time.
  void add_time(Duration time) noexcept {
    if (slowest_time_ == Duration::min()) return;
    slowest_time_ = time;
    slowest_->add({.time = time, .calls = 0});
  }

  /// Of the last call. Null if it ran no statement.
  std::shared_ptr<const StatementRecord> slowest() const noexcept {
    return slowest_time_ != Duration::min() ? slowest_ : nullptr;
  }
  Duration slowest_time() const noexcept { return slowest_time_; }

 private:
  StatementTable* table_ = nullptr;
  std::source_location where_;
  std::shared_ptr<StatementRecord> slowest_;
  Duration slowest_time_ = Duration::min();
};

/// For what `StatementRun::time` is measured with, which a test's clock does not replace.
inline std::chrono::steady_clock::time_point real_time() noexcept {
  return std::chrono::steady_clock::now();
}

}  // namespace copool::detail
