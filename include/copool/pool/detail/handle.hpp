#pragma once

#include <copool/core/inventory.hpp>
#include <copool/pool/detail/checkout.hpp>
#include <copool/pool/hooks.hpp>
#include <copool/pool/options.hpp>

namespace copool::detail {

/// What the registry calls a pool of `C`.
template <class C>
inline constexpr PoolInfo::Kind listed_as = PoolInfo::Kind::Pool;

/// Recognises a connect's error that means "the server allows no more connections".
template <class C>
inline constexpr bool (*connection_limit_test)(const DbError&) = nullptr;

/// All that the pool knows about a type of connection.
struct Driver {
  /// Empty for a semaphore, whose permits need no connect.
  std::move_only_function<asio::awaitable<Result<std::unique_ptr<PooledConnection>>>()> connect =
      nullptr;
  asio::awaitable<bool> (*reset)(PooledConnection&) = nullptr;
  Hooks<PooledConnection> hooks = {};
  PoolInfo::Kind kind = PoolInfo::Kind::Pool;
  bool (*is_connection_limit)(const DbError&) = nullptr;
};

/// A pool with its connection type erased. The pool drains when the last copy is gone.
class PoolHandle {
 public:
  PoolHandle(const asio::any_io_executor& executor, Driver driver, PoolOptions options,
             std::source_location where);
  // There is no move, so that no handle is ever empty.
  PoolHandle(const PoolHandle&) = default;
  PoolHandle& operator=(const PoolHandle&) = default;
  ~PoolHandle() = default;

  template <class Pool>
  static const PoolHandle& of(const Pool& pool) noexcept {
    return pool.handle_;
  }

  asio::awaitable<void> start() const;
  asio::awaitable<Result<std::size_t>> warm_up(std::size_t target) const;
  asio::awaitable<Result<void>> drain(Duration timeout) const;
  PoolMetrics metrics() const noexcept;

  const std::shared_ptr<PoolImpl>& impl() const noexcept { return impl_; }

 private:
  std::shared_ptr<PoolImpl> impl_;
};

}  // namespace copool::detail
