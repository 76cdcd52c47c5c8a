#include <copool/pool/semaphore.hpp>

namespace copool {
namespace {

PoolOptions as_pool(SemaphoreOptions options) {
  return {.max_size = options.size,
          .min_idle = 0,
          .checkout_timeout = options.checkout_timeout,
          .max_lifetime = no_timeout,
          .idle_timeout = no_timeout,
          .max_waiters = options.max_waiters,
          .leak_threshold = options.leak_threshold,
          .name = std::move(options.name),
          .logger = std::move(options.logger)};
}

}  // namespace

Semaphore::Semaphore(const asio::any_io_executor& executor, SemaphoreOptions options,
                     std::source_location where)
    : handle_(executor, {.kind = PoolInfo::Kind::Semaphore}, as_pool(std::move(options)), where) {}

asio::awaitable<Result<Permit>> Semaphore::acquire(CallOptions options,
                                                   std::source_location where) const {
  return detail::check_out<Permit>(handle_.impl(), options, where);
}

PoolMetrics Semaphore::metrics() const noexcept { return handle_.metrics(); }

}  // namespace copool
