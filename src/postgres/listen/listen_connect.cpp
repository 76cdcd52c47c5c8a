#include "postgres/listen/listen_connect.hpp"

#include "postgres/connection/sql_text.hpp"

#include <poll.h>

#include <random>

namespace copool::detail {
namespace {

constexpr Duration listen_patience = std::chrono::seconds(5);

bool has_notification(PGconn* connection) {
  PQconsumeInput(connection);
  return std::unique_ptr<PGnotify, FreeWith<PQfreemem>>(PQnotifies(connection)) != nullptr;
}

Result<void> run_for_listener(PGconn* connection, const std::string& sql, const StopFlag& stop) {
  const Result<PgResult> done =
      run_within(connection, sql, WaitLimit::within(listen_patience, &stop));
  if (!done) return std::unexpected(done.error().with_kind(DbError::Acquire));
  return {};
}

/// A pooler in transaction mode accepts LISTEN and then delivers nothing. Only a notification from
/// another connection tells it from one in session mode.
Result<void> prove_delivery(PGconn* listener, const PgTarget& target, const StopFlag& stop) {
  std::random_device random;
  const std::string channel = fmt::format("copool_{:08x}{:08x}", random(), random());
  const Result<PgEndpoint> sender =
      connect_to_server(target, WaitLimit::within(listen_patience, &stop));
  if (!sender) return std::unexpected(sender.error());
  PGconn* const other = sender->connection.get();

  Result<void> done = run_for_listener(listener, "LISTEN " + channel, stop);
  if (done) done = run_for_listener(other, "NOTIFY " + channel, stop);
  if (!done) return done;

  // If the sender receives it, the two have shared a server session.
  const bool shared_session = has_notification(other);
  const WaitLimit limit = WaitLimit::within(listen_patience, &stop);
  bool delivered = false;
  while (!shared_session && !(delivered = has_notification(listener)) &&
         PQstatus(listener) == CONNECTION_OK && await_socket(listener, POLLIN, limit)) {
  }
  done = run_for_listener(listener, "UNLISTEN " + channel, stop);
  if (delivered || !done) return done;
  return std::unexpected(
      DbError(DbError::Other,
              "the pooler does not forward notifications, as in transaction mode. Listen through a "
              "pool that connects directly, or in session mode"));
}

}  // namespace

std::optional<std::string> fault_in_channels(const std::vector<std::string>& channels) {
  constexpr std::size_t longest_name = 63;  // the server would cut a longer one short
  if (channels.empty()) return "listen needs at least one channel";
  for (const std::string& name : channels) {
    if (name.empty() || name.size() > longest_name || name.contains('\0')) {
      return fmt::format("a channel's name must have 1 to {} bytes, and no NUL", longest_name);
    }
  }
  return std::nullopt;
}

Result<PgEndpoint> connect_and_listen(const PgTarget& target,
                                      const std::vector<std::string>& channels,
                                      const StopFlag& stop) {
  const Duration patience = std::max(target.shared->options.checkout_timeout, listen_patience);
  Result<PgEndpoint> endpoint = connect_to_server(target, WaitLimit::within(patience, &stop));
  if (!endpoint) return std::unexpected(std::move(endpoint.error()));
  PGconn* const connection = endpoint->connection.get();

  std::string commands;
  for (const std::string& name : channels) commands += "LISTEN " + quote_name(name) + ';';
  Result<void> done;
  if (endpoint->behind_pooler) done = prove_delivery(connection, target, stop);
  if (done) done = run_for_listener(connection, commands, stop);
  if (done) return endpoint;
  // A data exception is about a channel's name.
  const bool lasting = done.error().sqlstate().starts_with("22");
  return std::unexpected(lasting ? done.error().with_kind(DbError::Sql) : done.error());
}

}  // namespace copool::detail
