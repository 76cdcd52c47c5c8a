#pragma once

#include "postgres/connection/connection_string.hpp"
#include "postgres/connection/pool_context.hpp"
#include "postgres/connection/socket_wait.hpp"

namespace copool::detail {

/// Where to connect, and how.
struct PgTarget {
  std::shared_ptr<PgPoolContext> shared;
  ConnectionString address;
  bool is_replica = false;
};

/// A new connection, and what it has found out. It logs to its target's `PgPoolContext`.
struct PgEndpoint {
  PgHandle connection;
  /// A pooler stands in between, which may give each transaction another server session.
  bool behind_pooler = false;
  bool read_only = false;
  bool serializable_by_default = false;
  /// The `PgPoolContext::primary_version` that it belongs to.
  std::uint64_t primary_version = 0;
};

/// Connects, and gives up soon after `limit`. Errors are `Acquire`. It runs off the event loop:
/// even libpq's non-blocking connect blocks to look up a host name and to read files.
Result<PgEndpoint> connect_to_server(const PgTarget& target, const WaitLimit& limit);

/// Whether an error of `connect_to_server` says that the server, or a pooler, allows no more
/// connections.
bool is_connection_limit(const DbError& error);

}  // namespace copool::detail
