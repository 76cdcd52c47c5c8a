#include "postgres/connection/connect.hpp"

#include "postgres/connection/server_message.hpp"
#include "postgres/connection/sql_text.hpp"

#include <copool/core/detail/closure.hpp>

#include <poll.h>

#include <charconv>

namespace copool::detail {
namespace {

constexpr std::string_view too_many_connections = "53300";

/// libpq leaves `connect_timeout` to whoever connects without blocking.
Duration time_for_each_host(PGconn* connection, const PgTarget& target, bool has_alternative) {
  using namespace std::chrono_literals;
  const std::string text = effective_parameter(connection, "connect_timeout");
  int seconds = 0;
  if (std::from_chars(text.data(), text.data() + text.size(), seconds).ec == std::errc()) {
    return seconds > 0 ? std::chrono::seconds(seconds) : no_timeout;
  }
  if (!has_alternative) return no_timeout;
  // Short enough to leave the caller time for the next host.
  const Duration half = target.shared->options.checkout_timeout / 2;
  return half > 0s && half < 2s ? half : 2s;
}

std::string current_host(PGconn* connection) {
  return fmt::format("\"{}\", port {}", or_empty(PQhost(connection)), or_empty(PQport(connection)));
}

/// Drives the connect until it ends, reaches `limit`, or has spent `each` on one host.
void drive_connect(PGconn* connection, Duration each, const WaitLimit& limit) {
  std::string host;
  WaitLimit for_host = limit;
  PostgresPollingStatusType wants = PGRES_POLLING_WRITING;
  while (PQstatus(connection) != CONNECTION_BAD && wants != PGRES_POLLING_OK) {
    if (std::string now_at = current_host(connection); now_at != host) {
      host = std::move(now_at);
      for_host.deadline = std::min(limit.deadline, WaitLimit::within(each).deadline);
    }
    if (!await_socket(connection, wants == PGRES_POLLING_READING ? POLLIN : POLLOUT, for_host)) {
      return;
    }
    wants = PQconnectPoll(connection);
  }
}

/// libpq returns a failed connect's SQLSTATE only inside its verbose text, as "FATAL:  53300: ...",
/// with a line for the place in the server's source after it.
DbError from_verbose_text(std::string text) {
  constexpr std::size_t length = 5;
  std::string state;
  for (std::size_t at = 0; (at = text.find(":  ", at)) != std::string::npos;) {
    at += 3;
    const std::size_t end = text.find_first_not_of("0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ", at);
    if (end != at + length || text.compare(end, 2, ": ") != 0) continue;
    // Of several hosts, one that is full is the one worth waiting for.
    if (state != too_many_connections) state = text.substr(at, length);
    text.erase(at, length + 2);
  }
  for (std::size_t at = 0; (at = text.find("\nLOCATION:  ", at)) != std::string::npos;) {
    text.erase(at, text.find('\n', at + 1) - at);
  }
  return DbError(DbError::Acquire, one_line(text)).with_sqlstate(state);
}

/// Connects to the first host of `parameters` that will do. Those that stay silent are removed.
Result<PgHandle> connect_to_any(const PgTarget& target, PgParameters& parameters, bool has_fallback,
                                const WaitLimit& limit) {
  for (std::string failures;;) {
    PgHandle handle = start_connecting(parameters);
    PGconn* const connection = handle.get();
    log_warnings(connection, target.shared->log);
    PQsetErrorVerbosity(connection, PQERRORS_VERBOSE);

    const bool has_alternative =
        has_fallback || target.is_replica || without_current_host(connection, parameters);
    const Duration each = time_for_each_host(connection, target, has_alternative);
    drive_connect(connection, each, limit);
    PQsetErrorVerbosity(connection, PQERRORS_DEFAULT);
    if (PQstatus(connection) == CONNECTION_OK) return handle;
    if (PQstatus(connection) == CONNECTION_BAD) {
      return std::unexpected(from_verbose_text(failures + PQerrorMessage(connection)));
    }

    failures += fmt::format("the server at {} did not answer {}. ", current_host(connection),
                            limit.reached() ? "in time" : "within " + describe(each));
    std::optional<PgParameters> others = without_current_host(connection, parameters);
    if (!others || limit.reached()) return std::unexpected(from_verbose_text(failures));
    parameters = std::move(*others);
  }
}

Result<PgEndpoint> examine(PgHandle connection, const WaitLimit& limit) {
  const Result<PgResult> row =
      run_within(connection.get(),
                 std::string(set_read_committed) +
                     "SELECT pg_catalog.pg_backend_pid(), "
                     "pg_catalog.current_setting('transaction_read_only'), "
                     "pg_catalog.current_setting('default_transaction_isolation')",
                 limit);
  if (!row) return std::unexpected(row.error().with_kind(DbError::Acquire));
  // A pooler makes up the process id that it announces, so as to route cancel requests.
  const bool behind_pooler = first_value(*row) != std::to_string(PQbackendPID(connection.get()));
  return PgEndpoint{std::move(connection), behind_pooler, first_value(*row, 1) == "on",
                    first_value(*row, 2) == "serializable"};
}

/// A primary that was replaced may stay up, read-only, so a host that can write is preferred.
Result<PgEndpoint> find_server(const PgTarget& target, PgParameters parameters,
                               const WaitLimit& limit) {
  for (std::optional<PgEndpoint> read_only;;) {
    Result<PgHandle> handle = connect_to_any(target, parameters, read_only.has_value(), limit);
    Result<PgEndpoint> found =
        handle ? examine(std::move(*handle), limit) : std::unexpected(std::move(handle.error()));
    if (!found && read_only && !is_connection_limit(found.error())) return std::move(*read_only);
    if (!found || !found->read_only || target.is_replica) return found;

    PGconn* const connection = found->connection.get();
    std::optional<PgParameters> others;
    if (effective_parameter(connection, "target_session_attrs") == "primary") {
      others = without_current_host(connection, parameters);
    }
    if (!read_only) read_only = std::move(*found);
    if (!others) return std::move(*read_only);
    parameters = std::move(*others);
  }
}

Result<void> add_password(const PgPoolOptions& options, PgParameters& parameters) {
  if (!options.password) return {};
  try {
    const std::string& password = parameters["password"] = options.password();
    if (!password.contains('\0')) return {};
  } catch (...) {
    return std::unexpected(current_error("the password function").with_kind(DbError::Acquire));
  }
  return std::unexpected(DbError(DbError::Acquire, "the password function returned a NUL byte"));
}

}  // namespace

Result<PgEndpoint> connect_to_server(const PgTarget& target, const WaitLimit& limit) {
  const PgPoolOptions& options = target.shared->options;
  PgParameters parameters =
      with_defaults(target.address.parameters, target.is_replica, options.name);
  if (Result<void> added = add_password(options, parameters); !added) {
    return std::unexpected(std::move(added.error()));
  }

  PgPoolContext& shared = *target.shared;
  const std::uint64_t version = shared.primary_version;
  Result<PgEndpoint> found = find_server(target, std::move(parameters), limit);
  if (found && !target.is_replica) {
    // Between the fencing of an old primary and the promotion of a new one, connects went to the
    // old.
    const bool promoted =
        shared.primary_is_read_only.exchange(found->read_only) && !found->read_only;
    found->primary_version = promoted && shared.replace_primary(version) ? version + 1 : version;
  }
  if (found || target.address.suspicion.empty()) return found;
  return std::unexpected(
      DbError(DbError::Acquire,
              fmt::format("the connect failed, and the reason is withheld since it may quote the "
                          "password. Check whether {}",
                          target.address.suspicion))
          .with_sqlstate(found.error().sqlstate()));
}

bool is_connection_limit(const DbError& error) {
  // pgbouncer has one SQLSTATE for all its refusals.
  return error.sqlstate() == too_many_connections ||
         (error.sqlstate() == "08P01" && error.message().contains("max_client_conn"));
}

}  // namespace copool::detail
