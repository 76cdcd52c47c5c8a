#pragma once

#include <boost/intrusive/list_hook.hpp>
#include <boost/intrusive/set_hook.hpp>
#include <chrono>
#include <memory>

namespace copool::detail {

using TimePoint = std::chrono::steady_clock::time_point;
inline constexpr TimePoint never = TimePoint::max();

/// A place in a `WaiterQueue`. It is part of the operation that waits, so queueing never allocates.
struct Waiter {
  bool queued() const noexcept { return by_arrival.is_linked(); }
  /// Leaves a queue that will never be used again, without touching it.
  void forget_queue() noexcept {
    std::construct_at(&by_arrival);
    std::construct_at(&by_deadline);
    std::construct_at(&out_of_order);
  }

  TimePoint arrived;
  /// Fixed while the waiter is queued.
  TimePoint deadline = never;

  boost::intrusive::list_member_hook<> by_arrival;
  boost::intrusive::list_member_hook<> by_deadline;
  boost::intrusive::set_member_hook<> out_of_order;
};

}  // namespace copool::detail
