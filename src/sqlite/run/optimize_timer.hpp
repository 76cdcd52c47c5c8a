#pragma once

#include "sqlite/run/writer.hpp"

namespace copool::detail {

/// Refreshes the query planner's statistics at each `optimize_interval`, in a write of the pool's
/// own. Thread-safe.
class OptimizeTimer {
 public:
  OptimizeTimer(Dispatcher& dispatcher, Writer& writer, const std::weak_ptr<DbPoolImpl>& owner)
      : dispatcher_(dispatcher), writer_(writer), owner_(owner) {}

  /// Turning it on again does not restart the interval.
  void set_enabled(Locked& locked, bool enabled);
  /// Call when the alarm fires. If it returns true, call `start` after releasing the lock.
  bool take_due(Locked& locked);
  void start();
  void reset_in_child() noexcept { next_ = never; }

 private:
  void retry_soon();

  Dispatcher& dispatcher_;
  Writer& writer_;
  const std::weak_ptr<DbPoolImpl>& owner_;
  /// Guarded by the pool's lock.
  TimePoint next_ = never;
};

}  // namespace copool::detail
