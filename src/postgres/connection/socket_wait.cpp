#include "postgres/connection/socket_wait.hpp"

#include "postgres/connection/server_message.hpp"
#include "postgres/connection/sql_text.hpp"

#include <poll.h>

namespace copool::detail {

bool await_socket(PGconn* connection, short event, const WaitLimit& limit) {
  constexpr int check_every_ms = 20;
  while (!limit.reached()) {
    pollfd socket{PQsocket(connection), event, 0};
    if (socket.fd < 0 || ::poll(&socket, 1, check_every_ms) > 0) return true;
  }
  return false;
}

bool await_result(PGconn* connection, const WaitLimit& limit) {
  if (limit.stop == nullptr && limit.deadline == never) return true;
  // TLS may hold data that the socket no longer shows, so each round reads before it waits.
  while (PQisBusy(connection) == 1 && PQconsumeInput(connection) == 1 &&
         PQisBusy(connection) == 1) {
    if (!await_socket(connection, POLLIN, limit)) return false;
  }
  return true;
}

Result<PgResult> run_within(PGconn* connection, const std::string& sql, const WaitLimit& limit) {
  if (PQsendQuery(connection, sql.c_str()) != 1) {
    return std::unexpected(DbError(DbError::Sql, one_line(PQerrorMessage(connection))));
  }
  for (Result<PgResult> outcome; await_result(connection, limit);) {
    PgResult result(PQgetResult(connection));
    if (!result) return outcome;
    if (!outcome) continue;
    if (is_failure(result.get())) {
      outcome = std::unexpected(server_error(result.get(), sql));
    } else {
      outcome = std::move(result);
    }
  }
  return std::unexpected(DbError(DbError::Timeout, "the server did not answer in time"));
}

}  // namespace copool::detail
