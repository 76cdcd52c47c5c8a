#pragma once

#include <copool/core/call_event.hpp>
#include <copool/core/detail/callback.hpp>
#include <copool/migrations/load.hpp>
#include <copool/pool/options.hpp>

#include <functional>
#include <string>
#include <utility>
#include <vector>

namespace copool {

/// Settings of a `PgPool`. Sizes are for each server, and what is not described here is as in
/// `PoolOptions`. If one makes no sense, `open` fails with an error that names it.
struct PgPoolOptions {
  /// A libpq connection string or URI. It may list several hosts: the one that is the primary at
  /// the time of each connect is used. What it leaves out, libpq takes from the `PG*` variables.
  std::string primary = {};
  /// Reads take turns among these. One that is full or cannot be reached is passed over.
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
  /// Makes an error of input that is almost always a mistake, which is otherwise logged. It also
  /// sends numbers and booleans with their types.
  bool strict = false;
  /// The most prepared statements on each connection. Zero prepares nothing by name, as a pooler in
  /// transaction mode requires.
  std::size_t statement_cache = 256;
  /// Names and values of server settings that hold on every call, also behind a pooler.
  std::vector<std::pair<std::string, std::string>> settings = {};
  /// Runs on each new connection for calls, outside a transaction. The settings and the role that
  /// it sets hold on every call; other session state ends with it. A throw fails the connect.
  detail::Callback<PgConnection&> on_connect = nullptr;
  /// Asked for the password at each connect, on a blocking thread, and perhaps on several at once.
  std::function<std::string()> password = nullptr;
  /// How long a COMMIT may take. After it the pool spends up to a second on cancelling the COMMIT,
  /// and the error has `outcome_unknown()`.
  Duration commit_timeout = no_timeout;
  /// Reads pass over a replica that is not known to hold every commit of this age.
  Duration max_replica_lag = no_timeout;
  /// A call that holds its connection for longer is logged.
  Duration slow_call = std::chrono::milliseconds(500);
  /// Applied on the primary at `open`, before any call runs.
  std::vector<Migration> migrations = {};
  /// What to do when the database's history differs from `migrations`.
  MigrationRules migration_rules = {};
  /// The schema that holds the migration record. Empty: the first one of the search path.
  std::string migration_schema = {};
  /// The most streams that have a connection at once. Others wait, up to `checkout_timeout`.
  std::size_t max_streams = 8;
  /// A stream fails if it goes this long without a `next`.
  Duration stream_idle_timeout = std::chrono::seconds(30);
  /// Runs on the caller's executor as each read or write ends, so it must be quick. It is a
  /// `std::function<void(const CallEvent&)>`.
  detail::Callback<const CallEvent&> on_call = nullptr;
};

}  // namespace copool
