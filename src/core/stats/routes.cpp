#include "core/stats/routes.hpp"

#include <map>

namespace copool::detail {
namespace {

struct Routes {
  Mutex mutex;
  std::map<std::string, std::shared_ptr<Route>, std::less<>> by_name GUARDED_BY(mutex);
};

Routes& routes() {
  static Routes& instance = *new Routes;
  return instance;
}

}  // namespace

std::shared_ptr<Route> route_named(std::string_view name) {
  // Should a server name routes after its clients' paths, memory must still be bounded.
  constexpr std::size_t most_routes = 1000;
  Routes& all = routes();
  const Lock lock(all.mutex);
  if (all.by_name.size() >= most_routes && !all.by_name.contains(name)) name = "(other routes)";
  auto found = all.by_name.find(name);
  if (found == all.by_name.end()) {
    found = all.by_name.emplace(name, std::make_shared<Route>(name)).first;
  }
  return found->second;
}

std::vector<RouteReport> measured_routes() {
  std::vector<RouteReport> reports;
  Routes& all = routes();
  const Lock lock(all.mutex);
  reports.reserve(all.by_name.size());
  for (const auto& [name, route] : all.by_name) reports.push_back(route->report());
  return reports;
}

void forget_routes() {
  Routes& all = routes();
  const Lock lock(all.mutex);
  all.by_name.clear();
}

}  // namespace copool::detail
