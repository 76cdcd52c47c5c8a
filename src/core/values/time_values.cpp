// Time points and dates as parameters and as columns.

#include "core/values/time_text.hpp"

#include <copool/core/detail/built_in.hpp>

namespace copool::detail {
namespace {

/// Holds any count of ticks times the length of one.
__extension__ using Int128 = __int128;

constexpr std::int64_t nanoseconds_per_second = std::nano::den;
constexpr std::int64_t seconds_per_day = std::chrono::days::period::num;

/// What both databases can write with four digits.
constexpr std::chrono::sys_seconds first_time = std::chrono::sys_days(std::chrono::year(1) / 1 / 1);
constexpr std::chrono::sys_seconds end_of_times =
    std::chrono::sys_days(std::chrono::year(10000) / 1 / 1);

Int128 divide_down(Int128 dividend, Int128 divisor) {
  return dividend / divisor - (dividend % divisor < 0 ? 1 : 0);
}

bool is_whole_days(Tick tick) {
  return tick.denominator == 1 && tick.numerator % seconds_per_day == 0;
}

std::string_view explain(TimeError error) {
  switch (error) {
    case TimeError::Number:
      return "holds a number, which as a time could be seconds, milliseconds or a Julian day: "
             "convert it in the query, or read it as a number";
    case TimeError::NoSuchDate: return "holds a date that does not exist";
    case TimeError::NoSuchTime: return "holds a time of day or an offset that does not exist";
    case TimeError::Malformed: break;
  }
  return "holds text that is not an ISO 8601 date or time, such as 2026-01-31 09:05:00";
}

Instant read_instant(const ColumnReader& row, int column, bool as_date) {
  const ColumnType type = row.type(column);
  if (type == ColumnType::Integer || type == ColumnType::Real) {
    row.fail(column, explain(TimeError::Number));
  }
  if (type != ColumnType::Text) row.fail_on_type(column, as_date ? "a date" : "a time");
  const std::expected<Instant, TimeError> time = parse_time(row.text(column));
  if (!time) row.fail(column, explain(time.error()));
  // Which day a time falls on depends on a time zone that only the user knows.
  if (as_date && *time != Instant{std::chrono::floor<std::chrono::days>(time->seconds)}) {
    row.fail(column, "holds a time of day, but the type asked for is a date");
  }
  return *time;
}

}  // namespace

Param time_param(std::int64_t ticks, Tick tick) {
  const Int128 scaled = Int128{ticks} * tick.numerator;
  const Int128 whole = divide_down(scaled, tick.denominator);
  if (whole < first_time.time_since_epoch().count() ||
      whole >= end_of_times.time_since_epoch().count()) {
    return Param(Unbindable{"is a time outside the years 1 to 9999"});
  }
  const std::chrono::sys_seconds seconds{std::chrono::seconds(whole)};
  if (is_whole_days(tick)) {
    return Param(Param::Type::Date, format_date(std::chrono::floor<std::chrono::days>(seconds)));
  }
  // Rounded up, so that a tick such as 1/60 s is read back as the same tick.
  const Int128 part = (scaled - whole * tick.denominator) * nanoseconds_per_second;
  const Int128 fraction =
      std::min<Int128>(-divide_down(-part, tick.denominator), nanoseconds_per_second - 1);
  return Param(Param::Type::Time, format_time({seconds, std::chrono::nanoseconds(fraction)}));
}

Param date_param(std::chrono::year_month_day date) {
  if (!date.ok()) return Param(Unbindable{"is a date that does not exist"});
  return time_param(std::chrono::sys_days(date).time_since_epoch().count(), {seconds_per_day, 1});
}

std::int64_t read_time(const ColumnReader& row, int column, Tick tick, std::int64_t min,
                       std::int64_t max) {
  const Instant time = read_instant(row, column, is_whole_days(tick));
  const Int128 scaled = Int128{time.seconds.time_since_epoch().count()} * tick.denominator +
                        Int128{time.fraction.count()} * tick.denominator / nanoseconds_per_second;
  const Int128 ticks = divide_down(scaled, tick.numerator);
  if (ticks < min || ticks > max) {
    row.fail(column,
             "holds a time outside the range of the type asked for: use a coarser duration, such "
             "as seconds");
  }
  return static_cast<std::int64_t>(ticks);
}

std::chrono::year_month_day read_date(const ColumnReader& row, int column) {
  return std::chrono::floor<std::chrono::days>(read_instant(row, column, /*as_date=*/true).seconds);
}

}  // namespace copool::detail
