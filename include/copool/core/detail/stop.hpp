#pragma once

#include <atomic>
#include <cstdint>

namespace copool::detail {

/// Why work is being stopped.
enum class Stop : std::uint8_t {
  None,
  Cancelled,
  TimedOut,
  Abandoned,  ///< An execution context that the work depends on is being destroyed.
};

/// Settles the race between stopping a piece of work and committing it: exactly one wins.
class StopFlag {
 public:
  /// False if the work was already stopped or sealed.
  bool request(Stop why) noexcept { return leave_none(why); }
  /// Refuses all later requests. False if one came first.
  bool seal() noexcept { return leave_none(sealed) || state_.load() == sealed; }
  /// Takes requests again, for work that has to be done over.
  void unseal() noexcept {
    Stop expected = sealed;
    state_.compare_exchange_strong(expected, Stop::None);
  }

  Stop reason() const noexcept {
    const Stop state = state_.load(std::memory_order_acquire);
    return state == sealed ? Stop::None : state;
  }
  bool requested() const noexcept { return reason() != Stop::None; }

 private:
  static constexpr auto sealed = Stop{0xff};

  bool leave_none(Stop next) noexcept {
    Stop expected = Stop::None;
    return state_.compare_exchange_strong(expected, next);
  }

  std::atomic<Stop> state_ = Stop::None;
};

}  // namespace copool::detail
