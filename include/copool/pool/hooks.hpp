#pragma once

#include <copool/core/detail/callback.hpp>

namespace copool {

/// Functions that a `Pool<C>` calls as its connections come and go.
///
/// They run with no lock held, on whichever thread caused the event, so several may run at once.
/// Each is a `std::function` that returns `void`. One that throws or returns an error is logged,
/// and the pool goes on.
template <class C>
struct Hooks {
  /// A `get` is starting.
  detail::Callback<> before_acquire = nullptr;
  /// A connection has been made, and nobody has used it yet.
  detail::Callback<C&> on_create = nullptr;
  /// A connection is about to be leased.
  detail::Callback<C&> on_checkout = nullptr;
  /// A lease has ended, and the connection has not been reset yet.
  detail::Callback<C&> on_checkin = nullptr;
  /// That connection is now idle, leased again or destroyed.
  detail::Callback<> after_release = nullptr;
  /// A connection has been destroyed.
  detail::Callback<> on_destroy = nullptr;
};

}  // namespace copool
