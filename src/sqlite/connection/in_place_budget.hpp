#pragma once

#include "sqlite/connection/no_wait_io.hpp"

#include <algorithm>
#include <chrono>

namespace copool::detail {

/// How many steps of SQLite's virtual machine lie between two calls of the progress handler.
inline constexpr int steps_between_checks = 200;

/// The limits on one read that runs on its caller's thread, for as long as this exists. A statement
/// that passes one fails.
class InPlaceBudget {
 public:
  /// Also for the arguments together.
  static constexpr int longest_value = 16 * 1024;

  explicit InPlaceBudget(sqlite3* db) noexcept
      : db_(db),
        usual_length_(sqlite3_limit(db, SQLITE_LIMIT_LENGTH, -1)),
        usual_pattern_(sqlite3_limit(db, SQLITE_LIMIT_LIKE_PATTERN_LENGTH, -1)) {
    sqlite3_limit(db, SQLITE_LIMIT_LENGTH, std::min(usual_length_, longest_value));
    sqlite3_limit(db, SQLITE_LIMIT_LIKE_PATTERN_LENGTH, std::min(usual_pattern_, longest_pattern));
  }
  InPlaceBudget(const InPlaceBudget&) = delete;
  InPlaceBudget& operator=(const InPlaceBudget&) = delete;
  ~InPlaceBudget() {
    sqlite3_limit(db_, SQLITE_LIMIT_LENGTH, usual_length_);
    sqlite3_limit(db_, SQLITE_LIMIT_LIKE_PATTERN_LENGTH, usual_pattern_);
  }

  /// For the progress handler. True once the statement must stop.
  bool is_spent() noexcept {
    const auto now = std::chrono::steady_clock::now();
    if (checks_++ == 0) first_check_ = now;
    return checks_ * steps_between_checks > most_steps || now - first_check_ > longest_time;
  }

 private:
  static constexpr int most_steps = 800;
  static constexpr int most_page_reads = 24;
  static constexpr int longest_pattern = 64;
  /// For steps that are dear, such as those that copy long values.
  static constexpr std::chrono::microseconds longest_time{50};

  sqlite3* const db_;
  const int usual_length_;
  const int usual_pattern_;
  const NoWaitIo io_{most_page_reads};
  int checks_ = 0;
  std::chrono::steady_clock::time_point first_check_;
};

}  // namespace copool::detail
