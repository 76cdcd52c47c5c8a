#pragma once

#include <algorithm>

namespace copool::detail {

/// Decides from a statement's past runs whether it has proved quick, and so may take a shortcut.
class Quickness {
 public:
  bool is_proved() const noexcept { return quick_runs_ >= needed_; }

  /// For a run on a worker's thread.
  void note_run(bool quick) noexcept {
    quick_runs_ = quick ? std::min(quick_runs_ + 1, most_needed) : 0;
  }
  /// For a run in place that ended within its budget.
  void note_hit() noexcept {
    if (penalty_ > 0) {
      --penalty_;
    } else if (needed_ > least_needed) {
      --needed_;
    }
  }
  /// For one that did not. If that is frequent, the statement must prove itself again, for longer
  /// each time.
  void note_miss() noexcept {
    penalty_ += miss_penalty;
    if (penalty_ <= most_penalty) return;
    penalty_ = quick_runs_ = 0;
    needed_ = std::min(needed_ * 8, most_needed);
  }

 private:
  /// Two, so that a statement that runs only once is not inspected.
  static constexpr int least_needed = 2;
  static constexpr int most_needed = 1024;
  /// A miss costs about as much as this many hits save.
  static constexpr int miss_penalty = 8;
  static constexpr int most_penalty = 3 * miss_penalty;

  int quick_runs_ = 0;
  int needed_ = least_needed;
  int penalty_ = 0;
};

}  // namespace copool::detail
