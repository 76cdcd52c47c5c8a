#pragma once

#include <copool/core/error.hpp>
#include <copool/core/metrics.hpp>
#include <copool/core/statement_stats.hpp>

#include <cstddef>
#include <cstdint>
#include <optional>
#include <source_location>
#include <string>
#include <vector>

namespace copool {

/// One set of connections or permits. A `DbPool` has two, and a `PgPool` one for each server.
struct PoolInfo {
  enum class Kind : std::uint8_t { Pool, Semaphore, SqliteReaders, SqliteWriter, Postgres };

  std::string name;
  Kind kind = Kind::Pool;
  /// The most that it can have.
  std::size_t size = 0;
  Duration checkout_timeout{};
  PoolMetrics metrics{};
  std::source_location made_at{};
};

/// A `DbPool`'s file.
struct DatabaseInfo {
  std::string name;
  bool open = false;
  bool corrupt = false;
  std::uint64_t commits = 0;
  std::uint64_t syncs = 0;
  std::uint64_t wal_bytes = 0;
};

struct BreakerInfo {
  enum class State : std::uint8_t {
    Closed,    ///< Calls go through.
    Open,      ///< Calls are refused.
    HalfOpen,  ///< One call goes through, and its outcome closes or opens the circuit.
  };

  std::string name;
  State state = State::Closed;
  std::size_t failure_threshold = 0;
  Duration open_for{};
  std::source_location made_at{};
};

/// What the calls of a `DbPool` or a `PgPool` have done.
struct CallsInfo {
  struct Errors {
    DbError::Kind kind = DbError::Other;
    std::uint64_t count = 0;
  };

  std::string name;
  /// The reads and writes that failed, with an entry for every kind.
  std::vector<Errors> errors;
  /// The ten statements with the most `total_time`, from the most.
  std::vector<StatementStats> costliest;
};

/// All that the process has, in the order in which it was made.
struct Inventory {
  std::vector<PoolInfo> pools;
  std::vector<DatabaseInfo> databases;
  std::vector<BreakerInfo> breakers;
  std::vector<CallsInfo> calls = {};
};

/// A connection that was asked for while its request held another.
struct DoubleCheckout {
  std::string first_pool;
  std::source_location first;
  std::string second_pool;
  std::source_location second;
};

/// What one route's requests need of one pool.
struct RouteDemand {
  std::string pool;
  std::size_t pool_size = 0;
  std::size_t connections_per_request = 0;
  std::int64_t headroom = 0;
};

/// What the scopes of one route have measured.
struct RouteReport {
  std::string route;
  std::uint64_t requests = 0;
  /// The number of concurrent requests that `headroom` is for.
  std::size_t users = 0;
  std::vector<RouteDemand> pools = {};
  /// The least among `pools`; nothing if the route has used none.
  std::optional<std::int64_t> headroom = std::nullopt;
  /// The first that was seen.
  std::optional<DoubleCheckout> double_checkout = std::nullopt;
};

}  // namespace copool
