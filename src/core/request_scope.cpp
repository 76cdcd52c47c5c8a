#include <copool/core/request_scope.hpp>

#include "core/log.hpp"
#include "core/routes.hpp"

#include <algorithm>
#include <boost/intrusive/list.hpp>
#include <map>
#include <thread>

namespace copool {
namespace detail {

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

  void note_demand(const Supply& supply, std::size_t count) {
    const Lock lock(mutex_);
    auto demand = std::ranges::find_if(report_.pools, [&](const RouteDemand& known) {
      return known.pool == supply.name && known.pool_size == supply.size;
    });
    if (demand == report_.pools.end()) {
      if (report_.pools.size() == most_pools) return;
      demand = report_.pools.insert(demand, {supply.name, supply.size});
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

namespace {

struct Routes {
  Mutex mutex;
  std::map<std::string, std::shared_ptr<Route>, std::less<>> by_name GUARDED_BY(mutex);
};

Routes& routes() {
  static Routes& instance = *new Routes;
  return instance;
}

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

}  // namespace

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

struct ScopedUse::State : boost::intrusive::list_base_hook<> {
  std::shared_ptr<ScopeState> scope;
  Supply supply;
  std::source_location where;
  std::optional<DbError> refusal;
  /// For a closure, its thread: only a call made there waits while this connection is held.
  std::optional<std::thread::id> closure_on;
};

/// What one request holds. Thread-safe.
class ScopeState {
  using Use = ScopedUse::State;

 public:
  explicit ScopeState(std::string_view name) : route(route_named(name)) {}

  void ask(Use& use, const Log& log) {
    std::optional<DoubleCheckout> found;
    std::size_t same = 0;
    {
      const Lock lock(mutex_);
      std::size_t connections = 0;
      for (const Use& held : held_) {
        if (held.closure_on && held.closure_on != std::this_thread::get_id()) continue;
        const bool same_supply = held.supply.id == use.supply.id;
        if (!same_supply && (held.supply.permits || use.supply.permits)) continue;
        same += same_supply ? 1 : 0;
        ++connections;
        if (!found || same_supply) {
          found = {held.supply.name, held.where, use.supply.name, use.where};
        }
      }
      note_peak(use, same + 1, connections + 1);
    }
    if (!found) return;

    const std::string text = fmt::format("{} asks for {} at {} while it holds {} from {}",
                                         route->name(), found->second_pool, describe(found->second),
                                         found->first_pool, describe(found->first));
    if (route->note_double(*found)) log.warn("double checkout: {}", text);
    if (same >= use.supply.size) {
      use.refusal.emplace(DbError::Interact, text + ", and there is no other to wait for");
    }
  }

  void hold(Use& use) {
    const Lock lock(mutex_);
    held_.push_back(use);
    std::size_t same = 0;
    std::size_t connections = 0;
    for (const Use& held : held_) {
      same += held.supply.id == use.supply.id ? 1 : 0;
      connections += held.supply.permits ? 0 : 1;
    }
    note_peak(use, same, connections);
  }

  void release(Use& use) {
    const Lock lock(mutex_);
    if (use.is_linked()) held_.erase(held_.iterator_to(use));
  }

  const std::shared_ptr<Route> route;
  std::atomic<std::size_t> peak = 0;

 private:
  void note_peak(const Use& use, std::size_t same, std::size_t connections) REQUIRES(mutex_) {
    route->note_demand(use.supply, same);
    if (!use.supply.permits) peak = std::max(peak.load(), connections);
  }

  Mutex mutex_;
  boost::intrusive::list<Use> held_ GUARDED_BY(mutex_);
};

ScopedUse::ScopedUse(ScopeRef scope, Supply supply, std::source_location where, const Log& log)
    : ScopedUse() {  // delegating, so that a throw runs the destructor
  state_ = new State;
  state_->scope = std::move(scope.state);
  state_->supply = std::move(supply);
  state_->where = where;
  state_->scope->ask(*state_, log);
}

ScopedUse& ScopedUse::operator=(ScopedUse&& other) noexcept {
  ScopedUse previous(std::move(other));
  std::swap(state_, previous.state_);
  return *this;
}

const DbError* ScopedUse::find_refusal() const noexcept {
  return state_->refusal ? &*state_->refusal : nullptr;
}

void ScopedUse::hold(bool in_closure) noexcept {
  if (in_closure) state_->closure_on = std::this_thread::get_id();
  state_->scope->hold(*state_);
}

void ScopedUse::release() noexcept { state_->scope->release(*state_); }

void ScopedUse::destroy() noexcept {
  release();
  delete state_;
}

}  // namespace detail

RequestScope::RequestScope(std::string_view route)
    : state_(std::make_shared<detail::ScopeState>(route)) {
  state_->route->begin_request();
}

RequestScope::~RequestScope() { state_->route->end_request(); }

std::string_view RequestScope::route() const noexcept { return state_->route->name(); }
std::size_t RequestScope::peak_connections() const noexcept { return state_->peak; }

}  // namespace copool
