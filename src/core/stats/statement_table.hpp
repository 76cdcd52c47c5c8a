#pragma once

#include "core/mutex.hpp"

#include <copool/core/statement_stats.hpp>

#include <memory>
#include <string_view>
#include <unordered_map>
#include <vector>

namespace copool::detail {

/// What one run of a statement cost or, for `execute_many`, several runs together.
struct StatementRun {
  Duration time{};
  std::uint64_t calls = 1;
  bool failed = false;
  std::uint64_t rows = 0;
  std::uint64_t full_scan_steps = 0;
  std::uint64_t sorts = 0;
  std::uint64_t automatic_indexes = 0;
};

/// The totals of one SQL text. Thread-safe, without a lock.
class StatementRecord {
 public:
  StatementRecord(std::string_view sql, std::source_location where) : sql_(sql), where_(where) {}

  const std::string& sql() const noexcept { return sql_; }
  /// Whether the table has dropped it, so that its text needs a new record.
  bool dropped() const noexcept { return dropped_.load(std::memory_order_relaxed); }
  void add(const StatementRun& run) noexcept;

 private:
  friend class StatementTable;
  using Count = std::atomic<std::uint64_t>;

  StatementStats read() const;

  const std::string sql_;
  const std::source_location where_;
  std::atomic<bool> dropped_ = false;
  Count calls_ = 0;
  Count rows_ = 0;
  std::atomic<Duration::rep> total_time_ = 0;
  std::atomic<Duration::rep> max_time_ = 0;
  Count errors_ = 0;
  Count full_scan_steps_ = 0;
  Count sorts_ = 0;
  Count automatic_indexes_ = 0;
};

/// A pool's statement statistics, by SQL text. Thread-safe.
class StatementTable {
 public:
  static constexpr std::size_t capacity = 1000;
  static constexpr std::size_t longest_text = 4096;

  /// The record of `sql`. If there is none, one is made, first seen at `where`.
  std::shared_ptr<StatementRecord> find(std::string_view sql, std::source_location where);
  /// Up to `count` statements, from the one with the most time.
  std::vector<StatementStats> costliest(std::size_t count = capacity) const;

  /// For the owner's `ForkHandler`.
  Mutex& mutex() const noexcept { return mutex_; }

 private:
  using Records = std::vector<std::shared_ptr<StatementRecord>>;

  /// Every record, with the `count` costliest first, in order.
  Records ranked(std::size_t count) const REQUIRES(mutex_);

  mutable Mutex mutex_;
  std::unordered_map<std::string_view, std::shared_ptr<StatementRecord>> records_
      GUARDED_BY(mutex_);
};

}  // namespace copool::detail
