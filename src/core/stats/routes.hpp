#pragma once

#include "core/mutex.hpp"

#include <copool/core/detail/scoped_use.hpp>
#include <copool/core/inventory.hpp>

#include <algorithm>

namespace copool::detail {

/// One route's measurements. Thread-safe.
class Route {
 public:
  explicit Route(std::string_view name) : name_(name) {}
  const std::string& name() const noexcept { return name_; }

  void begin_request() {
    const Lock lock(mutex_);
    ++report_.requests;
    report_.users = std::max(report_.users, ++active_);
  }
  void end_request() {
    const Lock lock(mutex_);
    --active_;
  }

  void note_demand(const Resource& resource, std::size_t count) {
    const Lock lock(mutex_);
    auto demand = std::ranges::find_if(report_.pools, [&](const RouteDemand& known) {
      return known.pool == resource.name && known.pool_size == resource.size;
    });
    if (demand == report_.pools.end()) {
      if (report_.pools.size() == most_pools) return;
      demand = report_.pools.insert(demand, {resource.name, resource.size});
    }
    demand->connections_per_request = std::max(demand->connections_per_request, count);
  }

  /// True the first time.
  bool note_double(DoubleCheckout checkout) {
    const Lock lock(mutex_);
    if (report_.double_checkout) return false;
    report_.double_checkout = std::move(checkout);
    return true;
  }

  RouteReport report() const {
    const Lock lock(mutex_);
    RouteReport copy = report_;
    copy.route = name_;
    return copy;
  }

 private:
  /// Bounds a route that reaches one pool for each tenant.
  static constexpr std::size_t most_pools = 64;

  const std::string name_;
  mutable Mutex mutex_;
  RouteReport report_ GUARDED_BY(mutex_);
  std::size_t active_ GUARDED_BY(mutex_) = 0;
};

std::shared_ptr<Route> route_named(std::string_view name);

/// What scopes have measured, by route. `users` is the most requests seen at once, and no headroom
/// is filled in.
std::vector<RouteReport> measured_routes();
void forget_routes();

}  // namespace copool::detail
