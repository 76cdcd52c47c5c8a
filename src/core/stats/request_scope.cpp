#include <copool/core/request_scope.hpp>

#include "core/log.hpp"
#include "core/stats/routes.hpp"

#include <algorithm>
#include <boost/intrusive/list.hpp>
#include <thread>

namespace copool {
namespace detail {

struct ScopedUse::State : boost::intrusive::list_base_hook<> {
  std::shared_ptr<ScopeState> scope;
  Resource resource;
  std::source_location where;
  std::optional<DbError> refusal;
  /// For a closure, its thread: only a call made there waits while this connection is held.
  std::optional<std::thread::id> closure_on;
};

/// What one request holds. Thread-safe.
class ScopeState {
  using Use = ScopedUse::State;

 public:
  ScopeState(std::string_view name, const RequestScope* made_by)
      : route(route_named(name)), owner(made_by) {}

  void ask(Use& use, const Log& log) {
    std::optional<DoubleCheckout> found;
    std::size_t same = 0;
    {
      const Lock lock(mutex_);
      std::size_t connections = 0;
      for (const Use& held : held_) {
        if (held.closure_on && held.closure_on != std::this_thread::get_id()) continue;
        const bool same_resource = held.resource.id == use.resource.id;
        if (!same_resource && (held.resource.permits || use.resource.permits)) continue;
        same += same_resource ? 1 : 0;
        ++connections;
        if (!found || same_resource) {
          found = {held.resource.name, held.where, use.resource.name, use.where};
        }
      }
      note_peak(use, same + 1, connections + 1);
    }
    if (!found) return;

    const std::string text = fmt::format("{} asks for {} at {} while it holds {} from {}",
                                         route->name(), found->second_pool, describe(found->second),
                                         found->first_pool, describe(found->first));
    if (route->note_double(*found)) log.warn("double checkout: {}", text);
    if (same >= use.resource.size) {
      use.refusal.emplace(DbError::Interact, text + ", and there is no other to wait for");
    }
  }

  void hold(Use& use) {
    const Lock lock(mutex_);
    held_.push_back(use);
    std::size_t same = 0;
    std::size_t connections = 0;
    for (const Use& held : held_) {
      same += held.resource.id == use.resource.id ? 1 : 0;
      connections += held.resource.permits ? 0 : 1;
    }
    note_peak(use, same, connections);
  }

  void release(Use& use) {
    const Lock lock(mutex_);
    if (use.is_linked()) held_.erase(held_.iterator_to(use));
  }

  const std::shared_ptr<Route> route;
  /// Null once the `RequestScope` has been destroyed.
  std::atomic<const RequestScope*> owner;
  std::atomic<std::size_t> peak = 0;

 private:
  void note_peak(const Use& use, std::size_t same, std::size_t connections) REQUIRES(mutex_) {
    route->note_demand(use.resource, same);
    if (!use.resource.permits) peak = std::max(peak.load(), connections);
  }

  Mutex mutex_;
  boost::intrusive::list<Use> held_ GUARDED_BY(mutex_);
};

ScopedUse::ScopedUse(ScopeRef scope, Resource resource, std::source_location where, const Log& log)
    : ScopedUse() {  // delegating, so that a throw runs the destructor
  state_ = new State;
  state_->scope = std::move(scope.state);
  state_->resource = std::move(resource);
  state_->where = where;
  state_->scope->ask(*state_, log);
}

ScopedUse& ScopedUse::operator=(ScopedUse&& other) noexcept {
  ScopedUse previous(std::move(other));
  std::swap(state_, previous.state_);
  return *this;
}

const RequestScope* ScopedUse::scope() const noexcept {
  return state_ != nullptr ? state_->scope->owner.load() : nullptr;
}

std::string_view ScopedUse::route() const noexcept {
  return state_ != nullptr ? state_->scope->route->name() : std::string_view();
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
    : state_(std::make_shared<detail::ScopeState>(route, this)) {
  state_->route->begin_request();
}

RequestScope::~RequestScope() {
  state_->owner = nullptr;
  state_->route->end_request();
}

std::string_view RequestScope::route() const noexcept { return state_->route->name(); }
std::size_t RequestScope::peak_connections() const noexcept { return state_->peak; }

}  // namespace copool
