#pragma once

// How one C++ value becomes a parameter, and how one column becomes a C++ value.

#include <copool/core/detail/column_reader.hpp>

#include <cmath>
#include <concepts>
#include <limits>
#include <optional>
#include <type_traits>
#include <utility>

namespace copool::detail {

template <class T>
inline constexpr bool is_optional = false;
template <class T>
inline constexpr bool is_optional<std::optional<T>> = true;

template <class T>
inline constexpr bool is_named = false;
template <class T>
inline constexpr bool is_named<Named<T>> = true;

/// Not `signed char` or `unsigned char`, which are the 8-bit integers.
template <class T>
concept Character = std::same_as<T, char> || std::same_as<T, wchar_t> || std::same_as<T, char8_t> ||
                    std::same_as<T, char16_t> || std::same_as<T, char32_t>;

template <class T>
concept HasValueTraits = requires { typename ValueTraits<T>::Stored; };

/// copool's own conversions of class types, as `to_param(value)` and `read(row, column)`. They are
/// apart from `ValueTraits`, so that a user can specialise that for the same types, and win.
template <class T>
struct BuiltIn {};

template <class T>
concept HasBuiltIn = requires { &BuiltIn<T>::read; };

template <class T>
Param integer_param(T value) {
  if constexpr (sizeof(T) <= (std::is_signed_v<T> ? 4 : 2)) {
    Param param(std::int64_t{value});
    param.from_int = true;
    return param;
  } else if constexpr (std::is_signed_v<T>) {
    return Param(std::int64_t{value});
  } else {
    return Param(std::uint64_t{value});
  }
}

template <class T>
Param to_param(const T& value) {
  if constexpr (HasValueTraits<T>) {
    const typename ValueTraits<T>::Stored& stored = ValueTraits<T>::to_sql(value);
    Param param = detail::to_param(stored);
    param.own();
    return param;
  } else if constexpr (is_named<T>) {
    Param param = detail::to_param(value.value);
    param.name = value.name;
    return param;
  } else if constexpr (is_optional<T>) {
    return value ? detail::to_param(*value) : Param(nullptr);
  } else if constexpr (std::same_as<T, std::nullptr_t> || std::same_as<T, std::nullopt_t>) {
    return Param(nullptr);
  } else if constexpr (std::same_as<T, bool> || std::same_as<T, Param>) {
    return Param(value);
  } else if constexpr (Character<T>) {
    Param param(static_cast<std::int64_t>(value));
    param.from_character = true;
    return param;
  } else if constexpr (std::integral<T>) {
    return detail::integer_param(value);
  } else if constexpr (std::is_enum_v<T>) {
    return detail::integer_param(+std::to_underlying(value));
  } else if constexpr (std::floating_point<T>) {
    return Param(static_cast<double>(value));
  } else if constexpr (std::same_as<T, const char*> || std::same_as<T, char*>) {
    return value ? Param(std::string_view(value)) : Param(nullptr);
  } else if constexpr (std::convertible_to<const T&, std::string_view>) {
    return Param(std::string_view(value));
  } else if constexpr (std::convertible_to<const T&, Bytes>) {
    return Param(Bytes(value));
  } else if constexpr (HasBuiltIn<T>) {
    return BuiltIn<T>::to_param(value);
  } else {
    static_assert(HasValueTraits<T>,
                  "copool: this type cannot be a parameter. Pass a struct as copool::fields(x) and "
                  "a range as copool::list(x), include <copool/values/uuid.hpp> or "
                  "<copool/values/json.hpp> for those types, or specialise copool::ValueTraits.");
    return Param(nullptr);
  }
}

template <class T>
T read_integer(const ColumnReader& row, int column) {
  using Limits = std::numeric_limits<T>;
  if constexpr (std::same_as<T, std::int64_t>) {
    return row.integer(column);
  } else {
    constexpr std::int64_t max = Limits::digits < 64 ? static_cast<std::int64_t>(Limits::max())
                                                     : std::numeric_limits<std::int64_t>::max();
    return static_cast<T>(row.integer_within(column, Limits::min(), max));
  }
}

template <class T>
T read_value(const ColumnReader& row, int column) {
  if constexpr (HasValueTraits<T>) {
    auto stored = detail::read_value<typename ValueTraits<T>::Stored>(row, column);
    try {
      return ValueTraits<T>::from_sql(std::move(stored));
    } catch (...) {
      row.note_conversion_failure(column);
      throw;
    }
  } else if constexpr (is_optional<T>) {
    if (row.is_null(column)) return std::nullopt;
    return detail::read_value<typename T::value_type>(row, column);
  } else if constexpr (std::integral<T>) {
    return detail::read_integer<T>(row, column);
  } else if constexpr (std::is_enum_v<T>) {
    return static_cast<T>(detail::read_integer<std::underlying_type_t<T>>(row, column));
  } else if constexpr (std::floating_point<T>) {
    const double value = row.real(column);
    if (std::isfinite(value) && std::abs(value) > std::numeric_limits<T>::max()) {
      row.fail(column, "holds a number that is too large for the type asked for");
    }
    return static_cast<T>(value);
  } else if constexpr (std::same_as<T, std::string>) {
    return std::string(row.text(column));
  } else if constexpr (std::same_as<T, Blob>) {
    return row.copy_blob(column);
  } else if constexpr (HasBuiltIn<T>) {
    return BuiltIn<T>::read(row, column);
  } else {
    static_assert(HasValueTraits<T>,
                  "copool: this type cannot be a column. Use std::string for text (a view would "
                  "dangle), include <copool/values/uuid.hpp> or <copool/values/json.hpp> for those "
                  "types, or specialise copool::ValueTraits.");
    std::unreachable();
  }
}

/// A `List` or an `Array` with a copy of each item of `range`.
template <class Item, class Range>
Param sequence_param(Param::Type type, Range&& range) {
  Param sequence(type);
  for (auto&& element : range) {
    const Item& item = element;  // converts a proxy, as from a std::vector<bool>
    sequence.push_back(detail::to_param(item));
  }
  return sequence;
}

}  // namespace copool::detail
