#pragma once

#include <functional>

namespace copool {

/// Functions that a `Pool<C>` calls as its connections come and go.
///
/// They run with no lock held, on whichever thread caused the event, so several may run at once.
/// One that throws is logged, and the pool goes on as if it had returned.
template <class C>
struct Hooks {
  /// A `get` is starting.
  std::function<void()> before_acquire = nullptr;
  /// A connection has been made, and nobody has used it yet.
  std::function<void(C&)> on_create = nullptr;
  /// A connection is about to be leased.
  std::function<void(C&)> on_checkout = nullptr;
  /// A lease has ended, and the connection has not been reset yet.
  std::function<void(C&)> on_checkin = nullptr;
  /// That connection is now idle, leased again or destroyed.
  std::function<void()> after_release = nullptr;
  /// A connection has been destroyed.
  std::function<void()> on_destroy = nullptr;
};

}  // namespace copool
