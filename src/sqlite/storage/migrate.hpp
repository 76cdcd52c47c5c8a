#pragma once

#include "sqlite/connection/session.hpp"

#include <copool/sqlite/options.hpp>

namespace copool::detail {

/// Refuses a version that is repeated or below 1.
void validate(const std::vector<Migration>& migrations);

/// Applies, in order, the migrations that the database lacks. True if there were any.
bool migrate(Session& writer, const DbPoolOptions& options);

}  // namespace copool::detail
