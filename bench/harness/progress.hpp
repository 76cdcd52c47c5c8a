#pragma once

#include "plan.hpp"

#include <unistd.h>

namespace bench {

/// Shows on stderr how far a run has got.
class Progress {
 public:
  void begin_stage(std::string_view name, std::size_t steps) {
    stage_ = name;
    steps_ = steps;
    step_ = 0;
  }

  /// On a terminal, one line that changes; in a log, ten lines a stage.
  void step(const std::string& label) {
    const std::string line = fmt::format("[{:3.0f} s] {} {}/{}: {}", seconds_since(start_), stage_,
                                         step_ + 1, steps_, label);
    if (terminal_) {
      fmt::print(stderr, "\r\33[K{}", line);
    } else if (step_ % (steps_ / 10 + 1) == 0) {
      fmt::print(stderr, "{}\n", line);
    }
    ++step_;
  }

  void finish() const {
    if (terminal_) fmt::print(stderr, "\r\33[K");
  }

  double seconds() const { return seconds_since(start_); }

 private:
  const Clock::time_point start_ = Clock::now();
  const bool terminal_ = isatty(STDERR_FILENO) != 0;
  std::string_view stage_;
  std::size_t steps_ = 0;
  std::size_t step_ = 0;
};

}  // namespace bench
