#pragma once

#include <copool/core/inventory.hpp>

namespace copool::detail {

/// What scopes have measured, by route. `users` is the most requests seen at once, and no headroom
/// is filled in.
std::vector<RouteReport> measured_routes();
void forget_routes();

}  // namespace copool::detail
