#pragma once

#include <copool/pool/detail/handle.hpp>

namespace copool {

/// If a setting makes no sense, every `acquire` fails with an error that names it.
struct SemaphoreOptions {
  /// The permits. One makes an asynchronous lock.
  std::size_t size = 1;
  /// How long an `acquire` may wait.
  Duration checkout_timeout = std::chrono::seconds(5);
  /// Past this many, an `acquire` that would have to wait fails with `Overloaded`.
  std::size_t max_waiters = 100'000;
  /// A permit that is held this long is logged, with where it was taken.
  Duration leak_threshold = no_timeout;
  std::string name = "semaphore";
  /// Unset, spdlog's default logger.
  std::shared_ptr<spdlog::logger> logger = nullptr;
};

/// One of a semaphore's permits, given back when destroyed, on any thread.
class [[nodiscard]] Permit {
 public:
  /// An empty permit, as is one that has been moved from or released.
  Permit() = default;
  explicit Permit(detail::ErasedLease lease) noexcept : lease_(std::move(lease)) {}

  explicit operator bool() const noexcept { return lease_.connection() != nullptr; }
  /// Gives the permit back now.
  void release() noexcept { lease_.end(/*reusable=*/true); }

 private:
  detail::ErasedLease lease_;
};

/// Limits how many callers use something at once. A cheap, copyable, thread-safe handle.
class Semaphore {
 public:
  explicit Semaphore(const asio::any_io_executor& executor, SemaphoreOptions options = {},
                     std::source_location where = std::source_location::current());

  /// Waits for a permit in arrival order, and completes on the caller's executor. Of `options` it
  /// uses `checkout_timeout` and `scope`. Errors: `Timeout`, `Cancelled`, `Overloaded`.
  asio::awaitable<Result<Permit>> acquire(
      CallOptions options = {}, std::source_location where = std::source_location::current()) const;

  /// Takes no lock. `total` is the size, and `idle` the permits that are free.
  PoolMetrics metrics() const noexcept;

 private:
  detail::PoolHandle handle_;
};

}  // namespace copool
