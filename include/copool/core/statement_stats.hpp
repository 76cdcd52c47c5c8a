#pragma once

#include <copool/core/call_options.hpp>

#include <cstdint>
#include <source_location>
#include <string>

namespace copool {

/// What one SQL text has cost a pool, on all its connections. It holds no bound value.
struct StatementStats {
  /// As it was written, up to its first 4,096 bytes.
  std::string sql;
  std::uint64_t calls = 0;
  std::uint64_t errors = 0;
  /// The rows that were read or, for a statement that returns none, changed.
  std::uint64_t rows = 0;
  Duration total_time{};
  Duration max_time{};
  /// The call that first ran it.
  std::source_location first_seen_at{};

  // The rest are zero on PostgreSQL.
  /// Steps from one row to the next in a scan of a whole table or index.
  std::uint64_t full_scan_steps = 0;
  /// Sorts that no index served.
  std::uint64_t sorts = 0;
  /// Rows put into temporary indexes, which SQLite built because a join lacked one.
  std::uint64_t automatic_indexes = 0;
};

}  // namespace copool
