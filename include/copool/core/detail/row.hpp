#pragma once

#include <copool/core/detail/cursor.hpp>

#include <boost/pfr/core.hpp>
#include <cmath>
#include <limits>
#include <tuple>
#include <utility>
#include <vector>

namespace copool::detail {

template <class T>
T read_value(const Cursor& row, int column) {
  using Limits = std::numeric_limits<T>;
  if constexpr (HasValueTraits<T>) {
    return ValueTraits<T>::from_sql(read_value<typename ValueTraits<T>::Stored>(row, column));
  } else if constexpr (is_optional<T>) {
    if (row.is_null(column)) return std::nullopt;
    return read_value<typename T::value_type>(row, column);
  } else if constexpr (std::same_as<T, bool>) {
    return row.integer_within(column, 0, 1) == 1;
  } else if constexpr (std::same_as<T, std::int64_t>) {
    return row.integer(column);
  } else if constexpr (std::integral<T>) {
    constexpr std::int64_t max = Limits::digits < 64 ? static_cast<std::int64_t>(Limits::max())
                                                     : std::numeric_limits<std::int64_t>::max();
    return static_cast<T>(row.integer_within(column, Limits::min(), max));
  } else if constexpr (std::floating_point<T>) {
    const double value = row.real(column);
    if (std::isfinite(value) && std::abs(value) > Limits::max()) {
      row.fail(column, "holds a number that is too large for the type asked for");
    }
    return static_cast<T>(value);
  } else if constexpr (std::same_as<T, std::string>) {
    return std::string(row.text(column));
  } else {
    static_assert(std::same_as<T, Blob>,
                  "copool: this type cannot be a column. Use an integer, bool, double, std::string "
                  "(a view would dangle), Blob or std::optional of these, or specialise "
                  "copool::ValueTraits.");
    return row.copy_blob(column);
  }
}

template <class... Fields>
struct FieldList {
  static constexpr int size = sizeof...(Fields);

  template <class T>
  static T read(const Cursor& row) {
    return [&]<int... Column>(std::integer_sequence<int, Column...>) {
      return T{read_value<std::remove_cv_t<Fields>>(row, Column)...};
    }(std::make_integer_sequence<int, size>{});
  }
};

/// The column types of a row of type `T`: a value, a tuple or a plain struct.
template <class T>
constexpr auto fields_of() {
  if constexpr (HasValueTraits<T>) {
    return FieldList<T>{};
  } else if constexpr (requires { sizeof(std::tuple_size<T>); }) {
    return []<std::size_t... I>(std::index_sequence<I...>) {
      return FieldList<std::tuple_element_t<I, T>...>{};
    }(std::make_index_sequence<std::tuple_size_v<T>>{});
  } else if constexpr (std::is_aggregate_v<T>) {
    return []<std::size_t... I>(std::index_sequence<I...>) {
      return FieldList<boost::pfr::tuple_element_t<I, T>...>{};
    }(std::make_index_sequence<boost::pfr::tuple_size_v<T>>{});
  } else {
    return FieldList<T>{};
  }
}

template <class T>
T read_row(const Cursor& cursor) {
  using Fields = decltype(fields_of<T>());
  if constexpr (std::same_as<Fields, FieldList<T>>) {
    return read_value<T>(cursor, 0);
  } else {
    return Fields::template read<T>(cursor);
  }
}

/// Moves to the next row. A wrong count of columns is an error even if there is none.
template <class T>
bool advance(Cursor& cursor) {
  const bool found = cursor.next();
  cursor.expect_columns(decltype(fields_of<T>())::size);
  return found;
}

template <class T>
std::optional<T> next_row(Cursor& cursor) {
  if (!detail::advance<T>(cursor)) return std::nullopt;
  return std::optional<T>(std::in_place, read_row<T>(cursor));
}

template <class T>
std::vector<T> all_rows(Cursor& cursor) {
  std::vector<T> rows;
  if (detail::advance<T>(cursor)) {
    rows.reserve(cursor.likely_rows());
    do {
      rows.push_back(read_row<T>(cursor));
    } while (cursor.next());
  }
  cursor.note_rows(rows.size());
  return rows;
}

}  // namespace copool::detail
