#pragma once

#include "core/mutex.hpp"
#include "sqlite/connection/table_set.hpp"

#include <boost/intrusive/list.hpp>
#include <optional>

namespace copool::detail {

/// Is told what happens to a pool's data. Its functions run on any thread, under the notifier's
/// lock.
class CommitListener : public boost::intrusive::list_base_hook<> {
 public:
  /// Called after the commit, and before it is acknowledged.
  virtual void changed(const TableSet& tables) noexcept = 0;
  /// The pool opened or closed, or was found corrupt.
  virtual void state_changed(bool open) noexcept = 0;

 protected:
  ~CommitListener() = default;
};

/// Tells listeners of a pool's commits. Thread-safe, and it may outlive the pool.
class CommitNotifier {
 public:
  /// Caches are told first: a subscriber may resume on another thread at once, and read from them.
  enum class NotifyOrder : std::uint8_t { First, Last };

  /// The listener is told at once whether the pool is open.
  void add(CommitListener& listener, NotifyOrder turn) {
    const Lock lock(mutex_);
    listeners_.insert(turn == NotifyOrder::First ? listeners_.begin() : listeners_.end(), listener);
    has_listeners_ = true;
    listener.state_changed(open_);
  }
  void remove(CommitListener& listener) {
    const Lock lock(mutex_);
    listeners_.erase(listeners_.iterator_to(listener));
    has_listeners_ = !listeners_.empty();
  }

  /// Without listeners, writes do not note their tables.
  bool has_listeners() const noexcept { return has_listeners_; }

  /// For the pool's `ForkHandler`.
  Mutex& mutex() noexcept { return mutex_; }

  void publish(const TableSet& tables) {
    const Lock lock(mutex_);
    for (CommitListener& listener : listeners_) listener.changed(tables);
  }
  /// Without `open`, that stays as it was.
  void publish_state(std::optional<bool> open = std::nullopt) {
    const Lock lock(mutex_);
    open_ = open.value_or(open_);
    for (CommitListener& listener : listeners_) listener.state_changed(open_);
  }

 private:
  Mutex mutex_;
  boost::intrusive::list<CommitListener> listeners_ GUARDED_BY(mutex_);
  bool open_ GUARDED_BY(mutex_) = false;
  std::atomic<bool> has_listeners_ = false;
};

}  // namespace copool::detail
