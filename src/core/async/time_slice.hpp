#pragma once

#include "core/time.hpp"

namespace copool::detail {

/// Limits how long an event loop's thread runs calls in place before its other handlers get a turn.
/// Each thread has one.
class TimeSlice {
 public:
  static TimeSlice& of_this_thread() noexcept {
    thread_local constinit TimeSlice slice;
    return slice;
  }

  /// Call when the thread has come from its event loop.
  void restart() noexcept { *this = {}; }
  /// Counts a call that ran in place, and ended at `now`.
  void count_call(TimePoint now) noexcept {
    if (calls_++ == 0) ends_ = now + length;
    over_ = calls_ >= most_calls || now > ends_;
  }
  bool is_over() const noexcept { return over_; }

 private:
  static constexpr Duration length = std::chrono::microseconds(150);
  static constexpr unsigned most_calls = 128;

  unsigned calls_ = 0;
  TimePoint ends_;
  bool over_ = false;
};

}  // namespace copool::detail
