#pragma once

#include <copool/core/call_options.hpp>

#include <cstddef>
#include <memory>
#include <string_view>

namespace copool {

namespace detail {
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

}  // namespace copool
