#pragma once

// How a cursor's rows become values of a row type.

#include <copool/core/detail/fields.hpp>
#include <copool/core/sql_row.hpp>

#include <vector>

namespace copool::detail {

template <class T>
struct RowTraits {
  using Row = T;
  static constexpr bool by_name = false;
};

template <class T>
struct RowTraits<ByName<T>> {
  using Row = T;
  static constexpr bool by_name = true;
};

/// What a query returns for the row type `T`.
template <class T>
using RowOf = typename RowTraits<T>::Row;

template <class T>
inline constexpr RowShape row_shape{field_names<RowOf<T>>, RowTraits<T>::by_name};

/// Stands in for the table of each value's column, when they are matched by position.
struct InOrder {
  constexpr int operator[](int value) const noexcept { return value; }
};

/// Reads a `T` from the columns `columns[First]` and on.
template <class T, int First, bool IsRow = Nested<T>, class Columns>
T read_fields(const ColumnReader& row, Columns columns) {
  if constexpr (IsRow) {
    static_assert(!RowTraits<T>::by_name,
                  "copool: ByName must be the whole row type, not a part of one.");
    return [&]<std::size_t... I>(std::index_sequence<I...>) {
      return T{detail::read_fields<FieldType<I, T>, First + values_before<T, I>>(row, columns)...};
    }(FieldIndexes<T>{});
  } else if constexpr (OptionalNested<T>) {
    for (int value = First; value < First + detail::value_count<T>(); ++value) {
      if (!row.is_null(columns[value])) {
        return detail::read_fields<typename T::value_type, First>(row, columns);
      }
    }
    return std::nullopt;
  } else {
    return detail::read_value<T>(row, columns[First]);
  }
}

/// Checks the columns, and returns what `read_row` needs to find them.
template <class T>
auto match_columns(Cursor& cursor) {
  if constexpr (RowTraits<T>::by_name) {
    static_assert(all_named(field_names<RowOf<T>>),
                  "copool: ByName needs a plain struct without ValueTraits, whose fields are "
                  "values or other such structs, and are not references.");
    return cursor.match(row_shape<T>);
  } else {
    if constexpr (!std::same_as<T, SqlRow>) cursor.match(row_shape<T>);
    return InOrder{};
  }
}

template <class Row, class Columns>
Row read_row(Cursor& cursor, Columns columns) {
  if constexpr (std::same_as<Row, SqlRow>) {
    return SqlRow(cursor.copy_row());
  } else {
    return detail::read_fields<Row, 0, Composite<Row>>(cursor, columns);
  }
}

/// Columns that do not fit `T` are an error even if there is no row.
template <class T>
std::optional<RowOf<T>> next_row(Cursor& cursor) {
  const bool found = cursor.next();
  const auto columns = detail::match_columns<T>(cursor);
  if (!found) return std::nullopt;
  return std::optional<RowOf<T>>(std::in_place, detail::read_row<RowOf<T>>(cursor, columns));
}

template <class T>
std::vector<RowOf<T>> all_rows(Cursor& cursor) {
  std::vector<RowOf<T>> rows;
  const bool found = cursor.next();
  const auto columns = detail::match_columns<T>(cursor);
  if (found) {
    rows.reserve(cursor.likely_rows());
    do {
      rows.push_back(detail::read_row<RowOf<T>>(cursor, columns));
    } while (cursor.next());
  }
  cursor.note_rows(rows.size());
  return rows;
}

template <class T>
inline constexpr bool is_vector = false;
template <class T>
inline constexpr bool is_vector<std::vector<T>> = true;

template <class T>
constexpr bool contains_value_traits() {
  if constexpr (HasValueTraits<T>) {
    return true;
  } else if constexpr (Composite<T>) {
    return []<std::size_t... I>(std::index_sequence<I...>) {
      return (detail::contains_value_traits<FieldType<I, T>>() || ...);
    }(FieldIndexes<T>{});
  } else if constexpr (is_optional<T> || is_vector<T>) {
    return detail::contains_value_traits<typename T::value_type>();
  } else {
    return false;
  }
}

/// Whether reading rows of type `T` calls a user's `ValueTraits::from_sql`.
template <class T>
inline constexpr bool calls_from_sql = detail::contains_value_traits<RowOf<T>>();

}  // namespace copool::detail
