#pragma once

#include <copool/core/detail/row_source.hpp>

namespace copool::detail {

class Session;

/// Runs `sql` for each row, and returns the number of rows that it changed.
std::int64_t execute_for_each(Session& session, std::string_view sql, const RowSource& rows);

}  // namespace copool::detail
