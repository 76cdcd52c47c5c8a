#pragma once

#include <copool/core/call_options.hpp>
#include <copool/pool/circuit_breaker.hpp>

#include <cstddef>
#include <memory>
#include <optional>
#include <string>

namespace copool {

/// Settings of a `Pool<C>`. Any duration may be `no_timeout`. If one makes no sense, every `get`
/// and `warm_up` fails with an error that names it.
struct PoolOptions {
  /// The most connections, counting those that are being made, reset or destroyed.
  std::size_t max_size = 10;
  /// The idle connections that `start` makes and maintenance restores.
  std::size_t min_idle = 1;
  /// How long a `get` may take, connecting included. It also limits a reset.
  Duration checkout_timeout = std::chrono::seconds(5);
  /// From creation. Each connection retires up to a tenth earlier, so that they do not all at once.
  Duration max_lifetime = std::chrono::minutes(30);
  Duration idle_timeout = std::chrono::minutes(10);
  Duration maintenance_interval = std::chrono::seconds(10);
  /// Whether an idle connection is asked `has_pending_data()` before it is leased.
  bool test_on_checkout = true;
  /// Past this many, a `get` that would have to wait fails with `Overloaded`.
  std::size_t max_waiters = 100'000;
  /// A lease that is held this long is logged, with where it was taken.
  Duration leak_threshold = no_timeout;
  /// Guards the connects. Several pools may share one.
  std::optional<CircuitBreaker> breaker = std::nullopt;
  std::string name = "pool";
  /// Unset, spdlog's default logger.
  std::shared_ptr<spdlog::logger> logger = nullptr;
};

}  // namespace copool
