#pragma once

#include <copool/core/error.hpp>
#include <copool/core/request_scope.hpp>

#include <source_location>
#include <string>

namespace copool::detail {

class Log;

/// A set of interchangeable connections, or a semaphore's permits.
struct Resource {
  /// Tells it from every other.
  const void* id = nullptr;
  std::string name;
  std::size_t size = 0;
  /// A permit is meant to be held around a call, so only a second one of the same kind counts.
  bool permits = false;
};

/// A scope, or none, that stays usable when the `RequestScope` is gone.
class ScopeRef {
 public:
  ScopeRef(const RequestScope* scope) : state(scope != nullptr ? scope->state_ : nullptr) {}
  std::shared_ptr<ScopeState> state;
};

/// One call's part in its request's scope. An empty one does nothing.
class ScopedUse {
 public:
  ScopedUse() = default;
  /// Notes that a call for one of `resource` is being made, and reports a double checkout.
  ScopedUse(ScopeRef scope, Resource resource, std::source_location where, const Log& log);
  ScopedUse(ScopedUse&& other) noexcept : state_(other.state_) { other.state_ = nullptr; }
  ScopedUse& operator=(ScopedUse&& other) noexcept;
  ~ScopedUse() {
    if (state_) destroy();
  }

  /// Why the call can never be served, or null.
  const DbError* refusal() const noexcept { return state_ ? find_refusal() : nullptr; }

  /// The scope, if there is one and it still exists.
  const RequestScope* scope() const noexcept;
  /// Empty without a scope.
  std::string_view route() const noexcept;

  /// The caller has the connection, as a lease, until `end`.
  void lease() noexcept {
    if (state_) hold(false);
  }
  /// This thread runs a closure on the connection until `end`.
  void enter() noexcept {
    if (state_) hold(true);
  }
  /// It is also ended when it is destroyed.
  void end() noexcept {
    if (state_) release();
  }

 private:
  friend ScopeState;
  struct State;

  const DbError* find_refusal() const noexcept;
  void hold(bool in_closure) noexcept;
  void release() noexcept;
  void destroy() noexcept;

  State* state_ = nullptr;
};

}  // namespace copool::detail
