#pragma once

#include "core/time.hpp"

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <climits>
#include <cstdint>
#include <ctime>

namespace copool::detail {

/// A condition variable for any lock. `std::condition_variable_any` notifies with a mutex of its
/// own held, so a thread that wakes at once blocks on that, and has to be woken twice.
class Condition {
 public:
  /// Call it after the change that `ready` looks for.
  void notify() noexcept {
    ++notifications_;
    ::syscall(SYS_futex, &notifications_, FUTEX_WAKE_PRIVATE, INT_MAX, nullptr, nullptr, 0);
  }

  /// Waits, with `lock` released, until `ready()` or until it has not rung for `timeout_after`.
  template <class Guard, class Ready>
  void wait(Guard& lock, Ready ready, Duration timeout_after = no_timeout) {
    for (bool in_time = true; in_time && !ready();) {
      const std::uint32_t seen = notifications_;
      lock.unlock();
      in_time = sleep(seen, timeout_after);
      lock.lock();
    }
  }

 private:
  bool sleep(std::uint32_t seen, Duration timeout_after) noexcept {
    using namespace std::chrono_literals;
    const timespec limit{.tv_sec = timeout_after / 1s, .tv_nsec = timeout_after % 1s / 1ns};
    const timespec* const timeout = timeout_after == no_timeout ? nullptr : &limit;
    return ::syscall(SYS_futex, &notifications_, FUTEX_WAIT_PRIVATE, seen, timeout, nullptr, 0) ==
               0 ||
           errno == EAGAIN || (errno == EINTR && timeout == nullptr);
  }

  std::atomic<std::uint32_t> notifications_ = 0;
};

}  // namespace copool::detail
