#pragma once

#include <condition_variable>
#include <functional>
#include <list>
#include <memory>
#include <mutex>

namespace copool::detail {

/// The objects to tell when one execution context is destroyed. Thread-safe.
class ShutdownListeners : public std::enable_shared_from_this<ShutdownListeners> {
 public:
  /// Removes the listener when it is destroyed.
  using Registration = std::shared_ptr<void>;

  /// `on_shutdown` runs only while `owner` is alive.
  [[nodiscard]] Registration add(std::weak_ptr<void> owner, std::function<void()> on_shutdown);
  /// Runs each listener, and waits for owners that another thread is destroying.
  void notify_all();

 private:
  struct Listener {
    std::weak_ptr<void> owner;
    std::function<void()> on_shutdown;
    bool notified = false;
  };

  std::mutex mutex_;
  std::condition_variable removed_;
  std::list<Listener> listeners_;
};

}  // namespace copool::detail
