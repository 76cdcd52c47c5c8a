#pragma once

#include "core/mutex.hpp"

#include <cstdint>
#include <functional>
#include <list>
#include <vector>

// A child process has only the thread that called fork. These keep the library usable there.

namespace copool::detail {

/// How many forks lie between the first process and this one.
std::uint64_t fork_count() noexcept;

/// A lock that `fork` takes first, so that no vanished thread holds it in the child.
struct ForkLock {
  /// With `idle`, the lock is taken only at a moment when that is true.
  ForkLock(Mutex& mutex, std::function<bool()> idle = nullptr);
  ForkLock(std::function<bool()> take, std::function<void()> release)
      : try_lock(std::move(take)), unlock(std::move(release)) {}

  std::function<bool()> try_lock;
  std::function<void()> unlock;
};

/// Makes an object take part in each fork. Declare it as the last member, so that it never sees the
/// object half made or half destroyed.
class ForkHandler {
 public:
  /// `in_child` runs before `fork` returns in the child. It may only change memory, and take no
  /// lock: the child may be about to exec, and its event loop still has the parent's descriptors.
  explicit ForkHandler(std::function<void()> in_child, std::vector<ForkLock> locks = {});
  ForkHandler(const ForkHandler&) = delete;
  ForkHandler& operator=(const ForkHandler&) = delete;
  ~ForkHandler();

  /// For `in_child`: makes `work` run when the child first uses the library.
  static void defer(std::function<void()> work);
  /// Runs that work, if there is any.
  static void run_deferred() noexcept;

 private:
  struct Registry;
  static Registry& registry();

  const std::function<void()> in_child_;
  const std::vector<ForkLock> locks_;
  std::list<const ForkHandler*>::iterator entry_;
};

}  // namespace copool::detail
