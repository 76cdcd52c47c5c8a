#pragma once

#include "core/async/completion_queue.hpp"

namespace copool::detail {

/// Ties an object that may outlive an execution context, such as a pool, to that context: to its
/// executor, clock and threads, and to its shutdown.
///
/// Declare it as the first member, so that it is destroyed last. The context's destructor then also
/// waits for an owner that another thread is destroying.
class ContextBinding {
 public:
  explicit ContextBinding(asio::any_io_executor executor)
      : executor_(std::move(executor)), service_(CompletionQueue::of(executor_)) {}

  /// Call once. `callback` runs when the context is being destroyed, none of its threads is running
  /// and `owner` is alive. It may block. It must finish or deliver all work, destroy every alarm
  /// and socket of the context, and call `drop_executor`.
  void on_shutdown(std::weak_ptr<void> owner, std::function<void()> callback) {
    registration_ = service_.shutdown_listeners().add(std::move(owner), std::move(callback));
  }
  void drop_executor() noexcept { executor_ = nullptr; }

  /// Empty after `drop_executor`.
  const asio::any_io_executor& executor() const noexcept { return executor_; }
  const std::shared_ptr<Clock>& clock() const noexcept { return clock_; }
  TimePoint now() const noexcept { return clock_->now(); }
  /// The context's destructor joins these threads.
  ThreadGroup& threads() const noexcept { return service_.threads(); }

  /// An alarm that runs `callback` on the executor, if `owner` is still alive.
  std::unique_ptr<Alarm> make_alarm(std::weak_ptr<void> owner,
                                    std::function<void()> callback) const {
    return clock_->make_alarm(executor_, [weak = std::move(owner), fire = std::move(callback)] {
      if (const std::shared_ptr<void> alive = weak.lock()) fire();
    });
  }

 private:
  ShutdownListeners::Registration registration_;
  asio::any_io_executor executor_;
  CompletionQueue& service_;
  const std::shared_ptr<Clock> clock_ = service_.clock();
};

}  // namespace copool::detail
