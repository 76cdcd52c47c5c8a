#pragma once

#include <copool/core/call_options.hpp>

#include <array>
#include <cstddef>
#include <cstdint>

namespace copool {

/// How long something took, counted in fixed buckets.
struct Histogram {
  /// The inclusive upper bound of each bucket. The last one takes the rest.
  static constexpr std::array<Duration, 20> bounds = [] {
    using namespace std::chrono_literals;
    return std::array<Duration, 20>{10us,   25us, 50us,   100us, 250us, 500us,     1ms,
                                    2500us, 5ms,  10ms,   25ms,  50ms,  100ms,     250ms,
                                    500ms,  1s,   2500ms, 5s,    10s,   no_timeout};
  }();

  /// The samples in each bucket; not cumulative.
  std::array<std::uint64_t, bounds.size()> buckets{};
  std::uint64_t count = 0;
  Duration sum{};

  /// The bound of the bucket that holds quantile `q` (0 to 1), or zero without samples.
  Duration quantile(double q) const noexcept;
};

/// A pool's figures. They are read without a lock, so under load they may be a call apart.
struct PoolMetrics {
  std::size_t total = 0;  ///< Open connections.
  std::size_t idle = 0;
  std::size_t in_use = 0;
  std::size_t waiters = 0;
  std::uint64_t total_checkouts = 0;
  std::uint64_t total_created = 0;
  std::uint64_t total_destroyed = 0;
  std::uint64_t total_timeouts = 0;
  Histogram wait_time{};  ///< From a call until it had a connection.
  Histogram hold_time{};  ///< From then until it gave the connection back.
};

}  // namespace copool
