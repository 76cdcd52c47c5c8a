#pragma once

#include <copool/core/inventory.hpp>
#include <copool/core/request_scope.hpp>

#include <algorithm>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace copool {

/// How many more concurrent requests a pool could serve without a wait; negative if it is short.
/// A request is taken to need at least one connection.
constexpr std::int64_t headroom(std::size_t pool_size, std::size_t connections_per_request,
                                std::size_t users) noexcept {
  return static_cast<std::int64_t>(pool_size / std::max<std::size_t>(connections_per_request, 1)) -
         static_cast<std::int64_t>(users);
}

/// Every pool, semaphore and breaker in the process. Each is listed from when it is made until its
/// last handle is gone, with no step of yours. Thread-safe, and it takes no pool's lock.
class Registry {
 public:
  static Inventory inventory();

  /// What each route's `RequestScope`s have measured, by name. The headroom is for `users`
  /// concurrent requests; without that, for the most that the route has had at once.
  static std::vector<RouteReport> routes(std::optional<std::size_t> users = std::nullopt);
  /// Starts measuring again.
  static void forget_routes();

  /// Both of the above as tables for people.
  static std::string table(std::optional<std::size_t> users = std::nullopt);
  /// Both of the above in the Prometheus text format, version 0.0.4.
  static std::string prometheus();
};

}  // namespace copool
