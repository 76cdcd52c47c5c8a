#pragma once

#include <copool/pool/options.hpp>

#include <string>
#include <vector>

namespace copool {

/// Settings of a `PgPool`. Sizes are for each server, and what is not described here is as in
/// `PoolOptions`. If one makes no sense, `open` gives an error that names it.
struct PgPoolOptions {
  /// A libpq connection string or URI. It may list several hosts: the one that is the primary at
  /// the time of each connect is used.
  std::string primary = {};
  /// Reads take turns among these. One that cannot be reached is passed over.
  std::vector<std::string> replicas = {};
  std::size_t max_size = 10;
  std::size_t min_idle = 1;
  Duration checkout_timeout = std::chrono::seconds(5);
  /// How long a closure may run, from when it has a connection.
  Duration run_timeout = std::chrono::seconds(15);
  Duration max_lifetime = std::chrono::minutes(30);
  Duration idle_timeout = std::chrono::minutes(10);
  std::size_t max_waiters = 100'000;
  /// Guards the connects to the primary.
  std::optional<CircuitBreaker> breaker = std::nullopt;
  /// Also the server's `application_name`, unless the connection string sets that.
  std::string name = "postgres";
  std::shared_ptr<spdlog::logger> logger = nullptr;
  /// Makes an error of input that is almost always a mistake. Otherwise it is logged.
  bool strict = false;
};

}  // namespace copool
