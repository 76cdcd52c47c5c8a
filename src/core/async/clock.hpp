#pragma once

#include "core/time.hpp"

#include <boost/asio/any_io_executor.hpp>
#include <functional>
#include <memory>

namespace copool::detail {

/// The one timer that serves all of a pool's deadlines. Its owner's lock guards it.
///
/// It is moved only for a deadline earlier than the one it has, so most calls never touch it. It
/// may therefore fire when nothing is due: the owner expires what is, and then calls `set`.
class Alarm {
 public:
  virtual ~Alarm() = default;

  void fire_by(TimePoint deadline) {
    if (deadline < due_) set(deadline);
  }
  /// `never` turns it off. While it is on, it keeps the executor's `run()` going.
  void set(TimePoint deadline) {
    due_ = deadline;
    arm(deadline);
  }

 private:
  virtual void arm(TimePoint deadline) = 0;

  TimePoint due_ = never;
};

/// Where deadlines get their time. Tests put in one that they advance by hand.
class Clock {
 public:
  virtual ~Clock() = default;

  virtual TimePoint now() const noexcept = 0;
  /// `fire` runs on `executor`, perhaps after the alarm is gone, so it holds its owner weakly.
  /// The alarm must be destroyed before the executor's context is.
  virtual std::unique_ptr<Alarm> make_alarm(const boost::asio::any_io_executor& executor,
                                            std::function<void()> fire) = 0;
};

std::shared_ptr<Clock> make_steady_clock();

}  // namespace copool::detail
