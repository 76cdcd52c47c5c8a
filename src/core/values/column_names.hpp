#pragma once

// Comparing a result's column names with the names of fields. Letter case is ignored, since
// PostgreSQL folds unquoted names to lower case.

#include <copool/core/detail/cursor.hpp>

#include <functional>
#include <optional>

namespace copool::detail {

bool has_column(const ColumnReader& row, std::string_view name);
/// Fails unless exactly one column has the name.
int find_column(const ColumnReader& row, std::string_view name);
/// The column of each field.
std::vector<int> columns_by_name(const ColumnReader& row, std::span<const FieldName> fields);

/// For fields that are matched to columns by position: finds one that meets the column of another,
/// although it has a column of its own.
std::optional<std::size_t> find_swapped_column(
    const std::function<std::string_view(int)>& column_name, std::span<const FieldName> fields);
/// The same for a result, as a message. Empty if there is no such field.
std::string describe_swapped_column(const ColumnReader& row, std::span<const FieldName> fields);

}  // namespace copool::detail
