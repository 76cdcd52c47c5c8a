#pragma once

// Times as text, in the forms that SQLite and PostgreSQL write. std::chrono has no parser before
// GCC 14, and Boost.DateTime's takes no offsets.

#include <chrono>
#include <expected>
#include <string>
#include <string_view>

namespace copool::detail {

/// A time in UTC. One count of nanoseconds would span only 584 years.
struct Instant {
  std::chrono::sys_seconds seconds;
  /// Less than a second, and not negative.
  std::chrono::nanoseconds fraction{};

  bool operator==(const Instant&) const = default;
};

enum class TimeError : std::uint8_t {
  Malformed,
  Number,      ///< It may be a Unix time or a Julian day.
  NoSuchDate,  ///< Such as 30 February.
  NoSuchTime,  ///< Such as 25:00.
};

/// `YYYY-MM-DD`, and optionally `T` or a space, `HH:MM[:SS[.fraction]]` and `Z` or an offset.
std::expected<Instant, TimeError> parse_time(std::string_view text) noexcept;

/// `2026-01-31`. The year must be from 1 to 9999.
std::string format_date(std::chrono::year_month_day date);
/// `2026-01-31 09:05:00`, with as many groups of three more digits as the fraction needs. So an
/// instant has one text, and texts sort in the order of their instants.
std::string format_time(Instant time);

}  // namespace copool::detail
