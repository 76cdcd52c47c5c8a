#pragma once

#include <copool/core/inventory.hpp>

#include <string>
#include <string_view>

namespace copool::detail {

std::string_view label(PoolInfo::Kind kind);
std::string_view label(BreakerInfo::State state);

/// Any bytes as one line of valid UTF-8. Quotes, backslashes and line feeds are escaped as
/// Prometheus wants them; what it has no escape for becomes U+FFFD.
std::string escape(std::string_view text);

}  // namespace copool::detail
