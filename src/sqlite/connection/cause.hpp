#pragma once

#include <copool/core/error.hpp>

namespace copool::detail {

/// `error` with the cause and the constraint that its code and SQLite's own `message` show.
DbError with_cause(const DbError& error, std::string_view message);

}  // namespace copool::detail
