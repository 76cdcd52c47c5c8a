#include <copool/pool/detail/handle.hpp>

#include "core/census.hpp"
#include "pool/engine.hpp"

namespace copool::detail {
namespace {

/// A `get` or an `acquire` that goes through the event loop.
class Checkout final : public Returning<Result<Loan>>, private Claim {
 public:
  Checkout(std::shared_ptr<PoolEngine> pool, const CallOptions& options,
           std::source_location called_at)
      : pool_(std::move(pool)) {
    checkout_timeout = options.checkout_timeout;
    where = called_at;
  }

 private:
  void start() noexcept override { pool_->acquire(*this); }
  void cancel(Stop /*why*/) noexcept override { pool_->withdraw(static_cast<Claim&>(*this)); }
  void grant(Slot& slot) noexcept override {
    outcome_.emplace(pool_, slot);
    deliver();
  }
  void refuse(DbError error) noexcept override {
    outcome_ = std::unexpected(std::move(error));
    deliver();
  }
  Result<Loan> take_result() override { return std::move(outcome_); }

  const std::shared_ptr<PoolEngine> pool_;
  Result<Loan> outcome_;
};

/// A call that waits for the pool as a whole. `T` is `std::size_t` or `void`.
template <class T>
class Wait final : public Returning<Result<T>>, private Watch {
 public:
  using Begin = std::function<void(PoolEngine&, Watch&)>;
  Wait(std::shared_ptr<PoolEngine> pool, Begin begin)
      : pool_(std::move(pool)), begin_(std::move(begin)) {}

 private:
  void start() noexcept override {
    const std::shared_ptr<PoolEngine> pool = pool_;
    std::exchange(begin_, nullptr)(*pool, *this);
  }
  void cancel(Stop /*why*/) noexcept override { pool_->withdraw(*this); }
  void settle(Result<std::size_t> outcome) noexcept override {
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

  const std::shared_ptr<PoolEngine> pool_;
  Begin begin_;
  Result<std::size_t> outcome_;
};

asio::awaitable<void> ignore_outcome(asio::awaitable<Result<void>> work) {
  [[maybe_unused]] const Result<void> logged_by_the_pool = co_await std::move(work);
}

}  // namespace

PoolHandle::PoolHandle(const asio::any_io_executor& executor, Driver driver, PoolOptions options,
                       std::source_location where) {
  auto engine = std::make_shared<PoolEngine>(std::move(driver), std::move(options), where);
  engine->attach(executor);
  auto listing =
      census::enrol([&pool = *engine](Inventory& all) { all.pools.push_back(pool.info()); });
  // Users share a count of their own, since the pool's errands also keep the engine alive.
  engine_ = {engine.get(), [engine, listed = std::move(listing)](PoolEngine*) mutable {
               listed.reset();
               std::exchange(engine, nullptr)->close();
             }};
}

asio::awaitable<void> PoolHandle::start() const {
  return ignore_outcome(await_operation<Wait<void>>(engine_, [](PoolEngine& pool, Watch& watch) {
    pool.start();
    pool.warm_up(watch, 0);
  }));
}

asio::awaitable<Result<std::size_t>> PoolHandle::warm_up(std::size_t target) const {
  return await_operation<Wait<std::size_t>>(
      engine_, [target](PoolEngine& pool, Watch& watch) { pool.warm_up(watch, target); });
}

asio::awaitable<Result<void>> PoolHandle::drain(Duration timeout) const {
  return await_operation<Wait<void>>(
      engine_, [timeout](PoolEngine& pool, Watch& watch) { pool.drain(watch, timeout); });
}

PoolMetrics PoolHandle::metrics() const noexcept { return engine_->metrics(); }

Loan& Loan::operator=(Loan&& other) noexcept {
  Loan previous(std::move(other));
  std::swap(pool_, previous.pool_);
  std::swap(slot_, previous.slot_);
  std::swap(use_, previous.use_);
  return *this;
}

void Loan::end(bool reusable) noexcept {
  if (Slot* const slot = std::exchange(slot_, nullptr)) {
    use_.end();
    const std::shared_ptr<PoolEngine> pool = std::move(pool_);
    pool->check_in(*slot, reusable);
  }
}

ScopedUse join_scope(const PoolEngine& pool, RequestScope& scope, std::source_location where) {
  return {&scope, pool.supply(), where, pool.log()};
}

Slot* take_at_once(PoolEngine& pool, const CallOptions& options, std::source_location where) {
  // With a scope it goes through the loop, so that calls side by side are both made before either
  // holds a lease, and neither passes for a double checkout.
  return pool.try_acquire(where, /*may_take=*/options.scope == nullptr);
}

asio::awaitable<Result<Loan>> wait_for_loan(std::shared_ptr<PoolEngine> pool,
                                            const CallOptions& options,
                                            std::source_location where) {
  return await_operation<Checkout>(std::move(pool), options, where);
}

}  // namespace copool::detail
