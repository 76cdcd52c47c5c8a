#include <copool/pool/detail/handle.hpp>

#include "core/stats/pool_registry.hpp"
#include "pool/pool_impl.hpp"

namespace copool::detail {
namespace {

/// A `get` or an `acquire` that goes through the event loop.
class Checkout final : public Returning<Result<ErasedLease>>, private CheckoutRequest {
 public:
  Checkout(std::shared_ptr<PoolImpl> pool, const CallOptions& options,
           std::source_location called_at)
      : pool_(std::move(pool)) {
    checkout_timeout = options.checkout_timeout;
    where = called_at;
  }

 private:
  void start() noexcept override { pool_->acquire(*this); }
  void cancel(Stop /*why*/) noexcept override {
    pool_->withdraw(static_cast<CheckoutRequest&>(*this));
  }
  void grant(PooledConnection& connection) noexcept override {
    outcome_.emplace(pool_, connection);
    deliver();
  }
  void refuse(DbError error) noexcept override {
    outcome_ = std::unexpected(std::move(error));
    deliver();
  }
  Result<ErasedLease> take_result() override { return std::move(outcome_); }

  const std::shared_ptr<PoolImpl> pool_;
  Result<ErasedLease> outcome_;
};

/// A call that waits for the pool as a whole. `T` is `std::size_t` or `void`.
template <class T>
class Wait final : public Returning<Result<T>>, private PoolWaiter {
 public:
  using Begin = std::function<void(PoolImpl&, PoolWaiter&)>;
  Wait(std::shared_ptr<PoolImpl> pool, Begin begin)
      : pool_(std::move(pool)), begin_(std::move(begin)) {}

 private:
  void start() noexcept override {
    const std::shared_ptr<PoolImpl> pool = pool_;
    std::exchange(begin_, nullptr)(*pool, *this);
  }
  void cancel(Stop /*why*/) noexcept override { pool_->withdraw(*this); }
  void complete(Result<std::size_t> outcome) noexcept override {
    outcome_ = std::move(outcome);
    this->deliver();
  }
  Result<T> take_result() override {
    if (!outcome_) return std::unexpected(std::move(outcome_.error()));
    if constexpr (std::is_void_v<T>) {
      return {};
    } else {
      return *outcome_;
    }
  }

  const std::shared_ptr<PoolImpl> pool_;
  Begin begin_;
  Result<std::size_t> outcome_;
};

asio::awaitable<void> ignore_outcome(asio::awaitable<Result<void>> work) {
  [[maybe_unused]] const Result<void> logged_by_the_pool = co_await std::move(work);
}

}  // namespace

PoolHandle::PoolHandle(const asio::any_io_executor& executor, Driver driver, PoolOptions options,
                       std::source_location where) {
  auto impl = PoolImpl::create(executor, std::move(driver), std::move(options), where);
  auto registration =
      pool_registry::add([&pool = *impl](Inventory& all) { all.pools.push_back(pool.info()); });
  // Users share a count of their own, since the pool's connects also keep it alive.
  impl_ = {impl.get(), [impl, registered = std::move(registration)](PoolImpl*) mutable {
             registered.reset();
             std::exchange(impl, nullptr)->close();
           }};
}

asio::awaitable<void> PoolHandle::start() const {
  return ignore_outcome(await_operation<Wait<void>>(impl_, [](PoolImpl& pool, PoolWaiter& waiter) {
    pool.start();
    pool.warm_up(waiter, 0);
  }));
}

asio::awaitable<Result<std::size_t>> PoolHandle::warm_up(std::size_t target) const {
  return await_operation<Wait<std::size_t>>(
      impl_, [target](PoolImpl& pool, PoolWaiter& waiter) { pool.warm_up(waiter, target); });
}

asio::awaitable<Result<void>> PoolHandle::drain(Duration timeout) const {
  return await_operation<Wait<void>>(
      impl_, [timeout](PoolImpl& pool, PoolWaiter& waiter) { pool.drain(waiter, timeout); });
}

PoolMetrics PoolHandle::metrics() const noexcept { return impl_->metrics(); }

ErasedLease& ErasedLease::operator=(ErasedLease&& other) noexcept {
  ErasedLease previous(std::move(other));
  std::swap(pool_, previous.pool_);
  std::swap(connection_, previous.connection_);
  std::swap(use_, previous.use_);
  return *this;
}

void ErasedLease::end(bool reusable) noexcept {
  if (PooledConnection* const connection = std::exchange(connection_, nullptr)) {
    use_.end();
    const std::shared_ptr<PoolImpl> pool = std::move(pool_);
    pool->check_in(*connection, reusable);
  }
}

ScopedUse join_scope(const PoolImpl& pool, RequestScope& scope, std::source_location where) {
  return {&scope, pool.resource(), where, pool.log()};
}

PooledConnection* take_at_once(PoolImpl& pool, const CallOptions& options,
                               std::source_location where) {
  // With a scope it goes through the loop, so that calls side by side are both made before either
  // holds a lease, and neither passes for a double checkout.
  return pool.try_acquire(where, /*may_take=*/options.scope == nullptr);
}

asio::awaitable<Result<ErasedLease>> wait_for_lease(std::shared_ptr<PoolImpl> pool,
                                                    const CallOptions& options,
                                                    std::source_location where) {
  return await_operation<Checkout>(std::move(pool), options, where);
}

}  // namespace copool::detail
