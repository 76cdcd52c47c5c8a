#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/error.hpp>

#include <cstddef>
#include <memory>
#include <source_location>
#include <string_view>

namespace copool {

namespace detail {
class Log;
class ScopeState;
class ScopeRef;
}  // namespace detail

/// One request's use of the pools, for the report on its route. Pass it in `CallOptions::scope`.
///
/// A call that is made while the request holds a connection is a double checkout: it is logged once
/// for the route, and fails at once with `Interact` if it could never be served. Calls that are
/// joined by `&&` are not. Thread-safe. It must exist when a call is made, but not until it ends.
class RequestScope {
 public:
  /// `route` is a pattern, such as "GET /notes/{id}", and not one request's path.
  explicit RequestScope(std::string_view route);
  RequestScope(const RequestScope&) = delete;
  RequestScope& operator=(const RequestScope&) = delete;
  ~RequestScope();

  std::string_view route() const noexcept;
  /// The most connections that the request has held, or held and asked for, at once.
  std::size_t peak_connections() const noexcept;

 private:
  friend detail::ScopeRef;
  std::shared_ptr<detail::ScopeState> state_;
};

namespace detail {

/// A set of interchangeable connections, or a semaphore's permits.
struct Supply {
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
  /// Notes that a call for one of `supply` is being made, and reports a double checkout.
  ScopedUse(ScopeRef scope, Supply supply, std::source_location where, const Log& log);
  ScopedUse(ScopedUse&& other) noexcept : state_(other.state_) { other.state_ = nullptr; }
  ScopedUse& operator=(ScopedUse&& other) noexcept;
  ~ScopedUse() {
    if (state_) destroy();
  }

  /// Why the call can never be served, or null.
  const DbError* refusal() const noexcept { return state_ ? find_refusal() : nullptr; }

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

}  // namespace detail
}  // namespace copool
