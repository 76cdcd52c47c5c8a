#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <type_traits>

namespace copool {

class RequestScope;

using Duration = std::chrono::steady_clock::duration;

/// As a timeout or an interval: never.
inline constexpr Duration no_timeout = Duration::max();

/// The isolation level of a PostgreSQL transaction.
enum class PgIsolation : std::uint8_t { ReadCommitted, RepeatableRead, Serializable };

/// Settings for one call. A timeout that is not set is the pool's.
struct CallOptions {
  /// How long the closure may run, from when it has a connection.
  std::optional<Duration> timeout = std::nullopt;
  /// How long the call may wait for a connection. Zero means do not wait.
  std::optional<Duration> checkout_timeout = std::nullopt;
  /// False runs the closure outside a transaction, which gives up all-or-nothing.
  bool transaction = true;
  /// The request that this call belongs to.
  RequestScope* scope = nullptr;
  /// For a `PgPool`. Unset, a read is `RepeatableRead`, and a write has the server's default.
  std::optional<PgIsolation> isolation = std::nullopt;
  /// For a `PgPool`: a read that must see earlier writes, and so cannot use a replica.
  bool from_primary = false;
  /// For a `DbPool`: exempts the call from the option `full_scan_limit`.
  bool allow_full_scan = false;
};

// GCC 12 destroys the members of a temporary aggregate twice inside a co_await expression.
static_assert(std::is_trivially_destructible_v<CallOptions>);

}  // namespace copool
