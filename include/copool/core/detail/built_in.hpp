#pragma once

// The conversions of the standard library's times and containers.

#include <copool/core/detail/convert.hpp>

#include <array>
#include <chrono>
#include <vector>

namespace copool::detail {

/// A duration's tick, which is `numerator / denominator` seconds.
struct Tick {
  std::int64_t numerator;
  std::int64_t denominator;
};

/// A time since the epoch. With a tick of whole days it is a date.
Param time_param(std::int64_t ticks, Tick tick);
Param date_param(std::chrono::year_month_day date);
/// Rounds down to a whole tick, and refuses a count outside `min` to `max`.
std::int64_t read_time(const ColumnReader& row, int column, Tick tick, std::int64_t min,
                       std::int64_t max);
std::chrono::year_month_day read_date(const ColumnReader& row, int column);

template <std::signed_integral Rep, class Period>
struct BuiltIn<std::chrono::sys_time<std::chrono::duration<Rep, Period>>> {
  using Ticks = std::chrono::duration<Rep, Period>;
  using Time = std::chrono::sys_time<Ticks>;
  using Limits = std::numeric_limits<Rep>;
  static constexpr Tick tick{Period::num, Period::den};

  static Param to_param(Time time) { return time_param(time.time_since_epoch().count(), tick); }
  static Time read(const ColumnReader& row, int column) {
    return Time(Ticks(read_time(row, column, tick, Limits::min(), Limits::max())));
  }
};

template <>
struct BuiltIn<std::chrono::year_month_day> {
  static constexpr auto& to_param = date_param;
  static constexpr auto& read = read_date;
};

/// As a parameter it is a span of bytes like any other.
template <std::size_t Size>
struct BuiltIn<std::array<std::byte, Size>> {
  static std::array<std::byte, Size> read(const ColumnReader& row, int column) {
    std::array<std::byte, Size> bytes;
    row.copy_blob(column, bytes);
    return bytes;
  }
};

/// A blob if the items are bytes, and otherwise a PostgreSQL array.
template <class T>
struct BuiltIn<std::vector<T>> {
  static constexpr bool is_blob = std::same_as<T, std::uint8_t>;

  static Param to_param(const std::vector<T>& items) {
    if constexpr (is_blob) {
      return Param(std::as_bytes(std::span(items)));
    } else {
      return detail::sequence_param<T>(Param::Type::Array, items);
    }
  }

  static std::vector<T> read(const ColumnReader& row, int column) {
    if constexpr (is_blob) {
      const Bytes bytes = row.blob(column);
      const T* const first = reinterpret_cast<const T*>(bytes.data());
      return std::vector<T>(first, first + bytes.size());
    } else {
      const std::shared_ptr<const ColumnReader> elements = row.elements(column);
      const int count = elements->columns();
      std::vector<T> items;
      items.reserve(static_cast<std::size_t>(count));
      for (int i = 0; i < count; ++i) items.push_back(detail::read_value<T>(*elements, i));
      return items;
    }
  }
};

}  // namespace copool::detail
