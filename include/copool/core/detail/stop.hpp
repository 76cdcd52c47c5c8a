#pragma once

#include <atomic>
#include <cstdint>

namespace copool::detail {

/// Why work is being stopped.
enum class Stop : std::uint8_t {
  None,
  Cancelled,
  TimedOut,
  ContextDestroyed,  ///< An execution context that the work depends on is being destroyed.
};

/// Decides the race between stopping a piece of work and committing it: exactly one wins.
class StopFlag {
 public:
  /// False if the work was already stopped, or has begun to commit.
  bool request(Stop why) noexcept {
    State state = state_.load();
    while (state.why == Stop::None &&
           !state_.compare_exchange_weak(state, {why, state.committing})) {
    }
    return state.why == Stop::None && !state.committing;
  }
  /// Ignores all later requests. False if one came first.
  bool begin_commit() noexcept {
    State state{};
    return state_.compare_exchange_strong(state, {Stop::None, true}) || state.committing;
  }
  /// For work that must run again. A request that was ignored now counts.
  void cancel_commit() noexcept {
    State state = state_.load();
    while (!state_.compare_exchange_weak(state, {state.why, false})) {
    }
  }

  Stop reason() const noexcept {
    const State state = state_.load(std::memory_order_acquire);
    return state.committing ? Stop::None : state.why;
  }
  bool requested() const noexcept { return reason() != Stop::None; }

 private:
  struct alignas(2) State {
    Stop why;
    bool committing;
  };
  std::atomic<State> state_ = State{};
};

}  // namespace copool::detail
