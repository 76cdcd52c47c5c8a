#pragma once

#include "core/async/clock.hpp"

#include <atomic>
#include <mutex>
#include <set>

namespace copool::test {

/// A clock that stands still until the test advances it.
class ManualClock final : public detail::Clock, public std::enable_shared_from_this<ManualClock> {
 public:
  /// Moves time on, and posts the ring of every alarm that is then due.
  void advance(Duration by);

  detail::TimePoint now() const noexcept override { return now_; }
  std::unique_ptr<detail::Alarm> make_alarm(const boost::asio::any_io_executor& executor,
                                            std::function<void()> fire) override;

 private:
  class ManualAlarm;

  std::atomic<detail::TimePoint> now_ = detail::TimePoint(std::chrono::hours(1));
  std::mutex mutex_;
  std::set<ManualAlarm*> alarms_;
};

}  // namespace copool::test
