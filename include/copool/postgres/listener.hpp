#pragma once

#include <copool/core/detail/operation.hpp>
#include <copool/core/error.hpp>

#include <memory>
#include <string>

namespace copool {

class PgPool;
namespace detail {
class PgListenerImpl;
}

/// One NOTIFY, or word that some were not received.
struct PgNotification {
  std::string channel = {};
  std::string payload = {};
  /// The server process of the session that sent it.
  int sender_pid = 0;
  /// If true, the other fields are empty, and earlier notifications may have been missed: read the
  /// state that they announce again. It comes first, after each reconnect, and after an overflow.
  bool missed = false;
};

/// The notifications of some channels, from `PgPool::listen` until the pool closes or the last copy
/// is gone. A cheap, copyable, thread-safe handle, which does not keep the pool open.
class PgListener {
 public:
  // There is no move, so that no handle is ever empty.
  PgListener(const PgListener&) = default;
  PgListener& operator=(const PgListener&) = default;
  ~PgListener() = default;

  /// Waits for the next notification, also while the server is away. It fails with `Closed` once
  /// the pool is closed and none is left, or `Cancelled`, which loses nothing. Any other error is
  /// final.
  asio::awaitable<Result<PgNotification>> next() const;

 private:
  friend PgPool;
  explicit PgListener(std::shared_ptr<detail::PgListenerImpl> impl) : impl_(std::move(impl)) {}

  std::shared_ptr<detail::PgListenerImpl> impl_;
};

}  // namespace copool
