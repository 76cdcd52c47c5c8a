#pragma once

#include "core/time.hpp"

#include <algorithm>

namespace copool::detail {

/// Decides when to poll for something rather than sleep. Waking a thread costs more than a quick
/// call, but polling in vain wastes a core, so each miss doubles the waits that then go unpolled.
class Spin {
 public:
  static constexpr unsigned most_skipped = 255;

  /// Whether to poll for the wait that starts now, for `limit` at most.
  bool begin(TimePoint now, Duration limit) noexcept {
    if (limit <= Duration::zero()) return false;
    if (to_skip_ > 0) {
      --to_skip_;
      return false;
    }
    ends_ = after(now, limit);
    active_ = true;
    return true;
  }

  /// Whether to poll again. If not, the spin has missed.
  bool keep_polling(TimePoint now) noexcept {
    if (now < ends_) return true;
    active_ = false;
    to_skip_ = penalty_;
    penalty_ = std::min(2 * penalty_ + 1, most_skipped);
    return false;
  }

  /// What was waited for has come.
  void end() noexcept {
    if (active_) penalty_ /= 2;
    active_ = false;
  }

  bool active() const noexcept { return active_; }

 private:
  TimePoint ends_;
  bool active_ = false;
  unsigned to_skip_ = 0;
  unsigned penalty_ = 0;
};

}  // namespace copool::detail
