#pragma once

#include <copool/core/detail/operation.hpp>
#include <copool/core/error.hpp>

#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace copool {

class DbPool;
namespace detail {
class Subscriber;
}

/// The tables that one or more commits changed. It may name too many, but never too few.
struct Changes {
  /// Sorted, and only those subscribed to.
  std::vector<std::string> tables;
  /// Any table may have changed: after a reset or a restore, a change of schema, or use of the
  /// native handle.
  bool all = false;

  /// Ignores case, as SQLite does.
  bool contains(std::string_view table) const noexcept;
};

/// The commits of one pool, from `DbPool::subscribe` on. A cheap, copyable, thread-safe handle,
/// which does not keep the pool open.
class Subscription {
 public:
  // There is no move, so that no handle is ever empty.
  Subscription(const Subscription&) = default;
  Subscription& operator=(const Subscription&) = default;
  ~Subscription() = default;

  /// Waits for a commit, and returns all that changed since the last `next`, merged, so that a slow
  /// listener costs no memory. When it completes, reads see those changes. It fails with `Closed`
  /// once the pool is closed and nothing is left to tell, or `Cancelled`, which loses nothing.
  asio::awaitable<Result<Changes>> next() const;

 private:
  friend DbPool;
  explicit Subscription(std::shared_ptr<detail::Subscriber> subscriber)
      : subscriber_(std::move(subscriber)) {}

  std::shared_ptr<detail::Subscriber> subscriber_;
};

}  // namespace copool
