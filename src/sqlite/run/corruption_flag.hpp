#pragma once

#include "sqlite/run/dispatcher.hpp"

namespace copool::detail {

/// Whether a pool's database is corrupt, and the user's callback for changes of that. Thread-safe.
class CorruptionFlag {
 public:
  /// `owner` is the pool, which a pending callback keeps alive.
  CorruptionFlag(Dispatcher& dispatcher, const std::weak_ptr<DbPoolImpl>& owner)
      : dispatcher_(dispatcher), owner_(owner) {}

  bool is_set() const noexcept { return set_; }
  /// Sets the flag and logs `cause`, unless it is set already.
  void raise(const DbError& cause);
  /// Sets the flag or, without a cause, clears it.
  void set(Locked& locked, std::optional<DbError> cause);
  void set_callback(Callback<bool> callback);
  /// Clears the flag in a child process, without a callback.
  void reset_in_child(SharedState& state) noexcept;

 private:
  void post_callback(Locked& locked);
  void run_callback();

  Dispatcher& dispatcher_;
  const std::weak_ptr<DbPoolImpl>& owner_;
  /// The same as `SharedState::corruption`, for reading without the lock.
  std::atomic<bool> set_ = false;

  // Guarded by the pool's lock.
  std::shared_ptr<Callback<bool>> callback_;
  /// The changes that the callback has yet to see.
  std::deque<bool> unreported_;
};

}  // namespace copool::detail
