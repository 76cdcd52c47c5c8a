#include "core/stats/statement_table.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

/// The start of `text`, cut between two UTF-8 characters.
std::string_view first_bytes(std::string_view text, std::size_t size) {
  if (text.size() <= size) return text;
  while (size > 0 && (static_cast<unsigned char>(text[size]) & 0xc0) == 0x80) --size;
  return text.substr(0, size);
}

}  // namespace

void StatementRecord::add(const StatementRun& run) noexcept {
  const auto increase = []<class T>(std::atomic<T>& total, T amount) {
    if (amount != 0) total.fetch_add(amount, std::memory_order_relaxed);
  };
  increase(calls_, run.calls);
  increase(rows_, run.rows);
  increase(total_time_, run.time.count());
  increase(errors_, std::uint64_t{run.failed});
  increase(full_scan_steps_, run.full_scan_steps);
  increase(sorts_, run.sorts);
  increase(automatic_indexes_, run.automatic_indexes);

  Duration::rep time = run.time.count();
  if (run.calls > 1) time /= static_cast<Duration::rep>(run.calls);
  Duration::rep longest = max_time_.load(std::memory_order_relaxed);
  while (time > longest && !max_time_.compare_exchange_weak(longest, time)) {
  }
}

StatementStats StatementRecord::read() const {
  return {.sql = sql_,
          .calls = calls_,
          .errors = errors_,
          .rows = rows_,
          .total_time = Duration(total_time_),
          .max_time = Duration(max_time_),
          .first_seen_at = where_,
          .full_scan_steps = full_scan_steps_,
          .sorts = sorts_,
          .automatic_indexes = automatic_indexes_};
}

std::shared_ptr<StatementRecord> StatementTable::find(std::string_view sql,
                                                      std::source_location where) {
  sql = first_bytes(sql, longest_text);
  const Lock lock(mutex_);
  if (const auto known = records_.find(sql); known != records_.end()) return known->second;

  if (records_.size() == capacity) {
    // A tenth at a time, so that SQL with values pasted in does not cost a sort at every call.
    constexpr std::size_t kept = capacity - (capacity / 10);
    const Records all = ranked(kept);
    for (std::size_t i = kept; i < all.size(); ++i) {
      all[i]->dropped_ = true;
      records_.erase(all[i]->sql());
    }
  }
  auto record = std::make_shared<StatementRecord>(sql, where);
  records_.emplace(record->sql(), record);
  return record;
}

StatementTable::Records StatementTable::ranked(std::size_t count) const {
  // The times are copied, since they may grow during the sort.
  using Timed = std::pair<Duration::rep, const std::shared_ptr<StatementRecord>*>;
  std::vector<Timed> timed;
  timed.reserve(records_.size());
  for (const auto& [sql, record] : records_) timed.emplace_back(record->total_time_, &record);
  std::ranges::partial_sort(
      timed, timed.begin() + static_cast<std::ptrdiff_t>(std::min(count, timed.size())),
      std::greater(), &Timed::first);

  Records all;
  all.reserve(timed.size());
  for (const Timed& each : timed) all.push_back(*each.second);
  return all;
}

std::vector<StatementStats> StatementTable::costliest(std::size_t count) const {
  Records all;
  {
    const Lock lock(mutex_);
    all = ranked(count);
  }
  all.resize(std::min(count, all.size()));
  std::vector<StatementStats> stats;
  stats.reserve(all.size());
  for (const auto& record : all) stats.push_back(record->read());
  // Calls may have added to the times since they were ranked.
  std::ranges::sort(stats, std::greater(), &StatementStats::total_time);
  return stats;
}

}  // namespace copool::detail
