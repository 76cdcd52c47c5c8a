#include "core/values/column_names.hpp"

#include <spdlog/fmt/fmt.h>

#include <algorithm>

namespace copool::detail {
namespace {

/// Only ASCII letters are folded, as in SQL, whatever the program's locale.
bool same_column_name(std::string_view a, std::string_view b) noexcept {
  const auto lower = [](char c) { return c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c; };
  return std::ranges::equal(a, b, {}, lower, lower);
}

/// The first column from `from` to before `end` with this name, or `end`.
int search_columns(const ColumnReader& row, std::string_view name, int from, int end) {
  while (from < end && !same_column_name(row.column_name(from), name)) ++from;
  return from;
}

}  // namespace

bool has_column(const ColumnReader& row, std::string_view name) {
  return search_columns(row, name, 0, row.columns()) < row.columns();
}

int find_column(const ColumnReader& row, std::string_view name) {
  const int count = row.columns();
  const int column = search_columns(row, name, 0, count);
  if (column == count) row.fail(fmt::format("the query returns no column \"{}\"", name));
  if (search_columns(row, name, column + 1, count) < count) {
    row.fail(
        fmt::format("the query returns more than one column \"{}\": rename one with AS", name));
  }
  return column;
}

std::vector<int> columns_by_name(const ColumnReader& row, std::span<const FieldName> fields) {
  std::vector<int> columns;
  columns.reserve(fields.size());
  for (const FieldName& field : fields) {
    const int column = find_column(row, field.name);
    if (std::ranges::find(columns, column) != columns.end()) {
      row.fail(fmt::format("the type asked for has more than one field \"{}\": read it by position",
                           field.name));
    }
    columns.push_back(column);
  }
  return columns;
}

std::optional<std::size_t> find_swapped_column(
    const std::function<std::string_view(int)>& column_name, std::span<const FieldName> fields) {
  for (int column = 0; const FieldName& field : fields) {
    const int own = column++;
    if (field.name.empty()) continue;
    const std::string_view found = column_name(own);
    if (same_column_name(found, field.name)) continue;

    // Only the field's own struct counts: the rows of a join often share names.
    const auto siblings = fields.subspan(static_cast<std::size_t>(field.first),
                                         static_cast<std::size_t>(field.count));
    const bool is_for_sibling = std::ranges::any_of(siblings, [&](const FieldName& other) {
      return other.first == field.first && other.count == field.count &&
             same_column_name(other.name, found);
    });
    if (!is_for_sibling) continue;
    for (int other = field.first; other < field.first + field.count; ++other) {
      if (same_column_name(column_name(other), field.name)) return static_cast<std::size_t>(own);
    }
  }
  return std::nullopt;
}

std::string describe_swapped_column(const ColumnReader& row, std::span<const FieldName> fields) {
  const auto swapped =
      find_swapped_column([&](int column) { return row.column_name(column); }, fields);
  if (!swapped) return {};
  return fmt::format(
      "column {} (\"{}\") is read into the field \"{}\", since columns are matched by "
      "position: reorder them, use copool::ByName, or rename the column with AS",
      *swapped + 1, row.column_name(static_cast<int>(*swapped)), fields[*swapped].name);
}

}  // namespace copool::detail
