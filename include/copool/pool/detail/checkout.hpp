#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/operation.hpp>
#include <copool/core/error.hpp>
#include <copool/pool/detail/erased_lease.hpp>

#include <optional>

namespace copool::detail {

class PoolState;
struct ConnectionTask;

/// A request for a connection. The pool grants or refuses it once, on any thread, with no lock
/// held.
struct CheckoutRequest : Waiter {
  virtual void grant(PooledConnection& connection) noexcept = 0;
  virtual void refuse(DbError error) noexcept = 0;

  std::optional<Duration> checkout_timeout;
  std::source_location where;
  /// For a request that is cancelled from another thread: once requested, it is no longer queued.
  const StopFlag* cancelled = nullptr;
  /// The pool that it waits in, written under that pool's lock.
  std::atomic<const PoolState*> waits_in = nullptr;
  /// The connect that is running for this request, if one is. The pool's lock guards it.
  ConnectionTask* connect = nullptr;

 protected:
  ~CheckoutRequest() = default;
};

/// Begins a checkout, and ends it too if a connection is free. Null means go on with
/// `wait_for_lease`.
PooledConnection* take_at_once(PoolImpl& pool, const CallOptions& options,
                               std::source_location where);
asio::awaitable<Result<ErasedLease>> wait_for_lease(std::shared_ptr<PoolImpl> pool,
                                                    const CallOptions& options,
                                                    std::source_location where);

ScopedUse join_scope(const PoolImpl& pool, RequestScope& scope, std::source_location where);

template <class Holder>
asio::awaitable<Result<Holder>> await_checkout(std::shared_ptr<PoolImpl> pool, CallOptions options,
                                               std::source_location where, ScopedUse use) {
  if (const DbError* refusal = use.refusal()) co_return std::unexpected(*refusal);
  if (PooledConnection* const connection = take_at_once(*pool, options, where)) {
    co_return Holder(ErasedLease(std::move(pool), *connection));
  }
  Result<ErasedLease> lease = co_await wait_for_lease(pool, options, where);
  if (!lease) co_return std::unexpected(std::move(lease.error()));
  lease->count_as(std::move(use));
  co_return Holder(std::move(*lease));
}

/// `Holder` is a lease or a permit.
template <class Holder>
asio::awaitable<Result<Holder>> check_out(const std::shared_ptr<PoolImpl>& pool,
                                          const CallOptions& options, std::source_location where) {
  ScopedUse use;
  if (options.scope != nullptr) use = join_scope(*pool, *options.scope, where);
  return await_checkout<Holder>(pool, options, where, std::move(use));
}

}  // namespace copool::detail
