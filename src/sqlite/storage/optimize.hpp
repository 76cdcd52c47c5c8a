#pragma once

#include <copool/sqlite/connection.hpp>

namespace copool::detail {

/// Refreshes the query planner's statistics where they are missing or stale. True if any changed.
bool optimize(Connection& writer);

}  // namespace copool::detail
