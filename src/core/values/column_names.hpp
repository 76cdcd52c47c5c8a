#pragma once

// Comparing a result's column names with the names of fields. Letter case is ignored, since
// PostgreSQL folds unquoted names to lower case.

#include <copool/core/detail/cursor.hpp>

namespace copool::detail {

bool has_column(const ColumnReader& row, std::string_view name);
/// Fails unless exactly one column has the name.
int find_column(const ColumnReader& row, std::string_view name);
/// The column of each field.
std::vector<int> columns_by_name(const ColumnReader& row, std::span<const FieldName> fields);

/// For fields that are matched by position: describes one that would be read from the column of
/// another, although it has a column of its own. Empty if there is none.
std::string find_swapped_columns(const ColumnReader& row, std::span<const FieldName> fields);

}  // namespace copool::detail
