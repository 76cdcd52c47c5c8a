#pragma once

#include "core/strictness.hpp"

#include <copool/core/detail/param.hpp>

namespace copool::detail {

/// Reports text that is not UTF-8, and a character that would be bound as a number. `used` has
/// the positions to check, or is empty for all.
void check_params(const Strictness& strictness, Params params, std::span<const std::size_t> used,
                  std::string_view sql, const Caller& caller);

}  // namespace copool::detail
