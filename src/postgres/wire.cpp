#include "postgres/wire.hpp"

#include "postgres/sql_text.hpp"

#include <copool/core/detail/cursor.hpp>

#include <spdlog/fmt/fmt.h>

#include <cmath>
#include <limits>
#include <tuple>
#include <utility>

namespace copool::detail {
namespace {

constexpr std::size_t cache_capacity = 256;
constexpr Oid bytea_type = 17;

/// What DISCARD ALL does, except that prepared statements and their plans stay. Any statement can
/// touch this state, through a function or a trigger, so it follows every call that ran one.
constexpr std::string_view clear_session =
    "SET SESSION AUTHORIZATION DEFAULT;RESET ROLE;RESET ALL;CLOSE ALL;UNLISTEN *;"
    "SELECT pg_catalog.pg_advisory_unlock_all();DISCARD TEMP;DISCARD SEQUENCES";

[[noreturn]] void refuse(std::string_view problem, std::string_view sql) {
  throw SqlError({DbError::Sql, std::string(problem) + in_statement(sql)});
}

/// Parameters as libpq takes them. Blobs go as binary `bytea`. The rest go as text of no stated
/// type, so that a string also serves for a date, a UUID or JSON.
struct Arguments {
  Arguments(std::span<const Param> params, std::string_view sql)
      : texts(params.size()), values(params.size()), lengths(params.size()), binary(params.size()) {
    for (std::size_t i = 0; i < params.size(); ++i) {
      const auto fail = [&](std::string_view problem) {
        refuse(fmt::format("parameter {} {}", i + 1, problem), sql);
      };
      if (!params[i].name.empty()) fail("is named, but PostgreSQL takes $1, $2 and so on");
      params[i].visit([&]<class T>(const T& value) {
        if constexpr (std::same_as<T, Bytes>) {
          if (value.size() > std::numeric_limits<int>::max()) fail("is too large");
          values[i] = value.empty() ? "" : reinterpret_cast<const char*>(value.data());
          lengths[i] = static_cast<int>(value.size());
          binary[i] = 1;
          types.resize(i + 1);
          types[i] = bytea_type;
        } else if constexpr (!std::is_null_pointer_v<T>) {
          texts[i] = spell(value);
          if (texts[i].contains('\0')) fail("is text with a NUL byte, which needs a Blob");
          values[i] = texts[i].c_str();
        }
      });
    }
  }

  template <class T>
  static std::string spell(const T& value) {
    if constexpr (std::same_as<T, std::string_view>) {
      return std::string(value);
    } else if constexpr (std::same_as<T, bool>) {
      return value ? "1" : "0";
    } else if constexpr (std::same_as<T, double>) {
      if (std::isnan(value)) return "NaN";
      if (std::isinf(value)) return value > 0 ? "Infinity" : "-Infinity";
      return fmt::to_string(value);
    } else {
      return fmt::to_string(value);
    }
  }

  std::vector<std::string> texts;
  std::vector<const char*> values;
  std::vector<int> lengths;
  std::vector<int> binary;
  /// Only as far as the last blob; zero leaves a type to the server.
  std::vector<Oid> types;
};

bool is_error(const PGresult* result) {
  const ExecStatusType status = PQresultStatus(result);
  return status == PGRES_FATAL_ERROR || status == PGRES_BAD_RESPONSE;
}

/// Only the primary message is used: the detail and the context hold the row's values.
DbError to_error(const PGresult* result, std::string_view sql,
                 std::span<const std::string> values) {
  const std::string state(or_empty(PQresultErrorField(result, PG_DIAG_SQLSTATE)));
  const char* const primary = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
  const std::string text = primary != nullptr ? without_values(primary, state, values)
                                              : std::string(PQresultErrorMessage(result));
  return DbError(DbError::Sql, one_line(text) + in_statement(sql)).with_sqlstate(state);
}

}  // namespace

void Wire::send(const Request& request) {
  if (request.sql.contains('\0')) refuse("the statement holds a NUL byte", request.sql);
  if (request.params.size() > std::numeric_limits<std::uint16_t>::max()) {
    refuse("PostgreSQL takes at most 65535 parameters", request.sql);
  }
  Arguments arguments(request.params, request.sql);
  if (const std::uint64_t version = *schema_; std::exchange(seen_schema_, version) != version) {
    forget_statements();
  }

  flight_ = {.sql = std::string(request.sql),
             .ahead = request.prelude.size(),
             .row_by_row = request.row_by_row};
  PGconn* const pg = connection();
  bool sent = PQenterPipelineMode(pg) == 1;
  for (const char* command : request.prelude) {
    sent = sent && PQsendQueryParams(pg, command, 0, nullptr, nullptr, nullptr, nullptr, 0) == 1;
  }

  std::string name;  // empty is the unnamed statement, which the next one replaces
  bool known = false;
  if (request.cache && !exposed_) {
    std::string key = flight_.sql + '\0';
    for (const Oid type : arguments.types) key += type == bytea_type ? 'b' : '-';
    if (const auto found = prepared_.find(key); found != prepared_.end()) {
      name = found->second;
      known = true;
    } else if (prepared_.size() < cache_capacity && !must_deallocate_) {
      name = fmt::format("copool_{}", ++last_name_);
      flight_.cache_key = std::move(key);
    } else {
      must_deallocate_ = true;
    }
  }
  if (!known) {
    sent = sent &&
           PQsendPrepare(pg, name.c_str(), flight_.sql.c_str(),
                         static_cast<int>(arguments.types.size()), arguments.types.data()) == 1;
    ++flight_.ahead;
  }
  sent = sent &&
         PQsendQueryPrepared(pg, name.c_str(), static_cast<int>(arguments.values.size()),
                             arguments.values.data(), arguments.lengths.data(),
                             arguments.binary.data(), /*resultFormat=*/0) == 1 &&
         PQpipelineSync(pg) == 1;
  flight_.values = std::move(arguments.texts);
  if (!sent) broken_ = true;
  if (sent && flight_.ahead == 0 && flight_.row_by_row) PQsetSingleRowMode(pg);
}

Result<PgResult> Wire::receive() {
  PGconn* const pg = connection();
  // In a pipeline each command's results end with a null, and the last is the sync's.
  for (bool after_null = false; !broken_;) {
    PgResult result(PQgetResult(pg));
    if (!result) {
      if (std::exchange(after_null, true) || PQstatus(pg) != CONNECTION_OK) break;
      if (flight_.ahead == 0) continue;
      --flight_.ahead;
      if (flight_.ahead > 0 || flight_.error) continue;
      if (!flight_.cache_key.empty()) {
        prepared_.emplace(std::move(flight_.cache_key), fmt::format("copool_{}", last_name_));
      }
      if (flight_.row_by_row) PQsetSingleRowMode(pg);
      continue;
    }
    after_null = false;

    switch (PQresultStatus(result.get())) {
      case PGRES_PIPELINE_SYNC:
        if (PQexitPipelineMode(pg) != 1) return std::unexpected(lost());
        if (flight_.error) return std::unexpected(*flight_.error);
        return nullptr;
      case PGRES_COPY_IN:
      case PGRES_COPY_OUT:
      case PGRES_COPY_BOTH:
        broken_ = true;
        return std::unexpected(DbError(
            DbError::Sql,
            "a COPY to or from the client needs native_handle()" + in_statement(flight_.sql)));
      case PGRES_PIPELINE_ABORTED: break;
      default:
        if (is_error(result.get())) {
          note_error(result.get());
        } else if (flight_.ahead == 0) {
          const std::string_view tag = or_empty(PQcmdStatus(result.get()));
          // CREATE TABLE AS and SELECT INTO are tagged SELECT, but give no rows.
          const bool creates =
              tag.starts_with("SELECT") && PQresultStatus(result.get()) == PGRES_COMMAND_OK;
          note_command(creates ? "CREATE" : tag);
          return result;
        }
    }
  }
  return std::unexpected(lost());
}

void Wire::note_command(std::string_view tag) {
  const bool alters = tag.starts_with("ALTER") || tag.starts_with("DROP") || tag == "DO";
  changed_schema_ = changed_schema_ || alters;
  if (alters || tag.starts_with("CREATE") || tag.starts_with("DEALLOCATE") || tag == "PREPARE" ||
      tag == "DISCARD ALL" || touches_search_path(flight_.sql)) {
    forget_statements();
    must_deallocate_ = true;
  }
}

void Wire::note_error(const PGresult* result) {
  if (flight_.error) return;
  flight_.error = to_error(result, flight_.sql, flight_.values);
  // A table changed under a prepared statement. The other connections need not each find that out.
  if (or_empty(PQresultErrorField(result, PG_DIAG_SOURCE_FUNCTION)) == "RevalidateCachedQuery") {
    ++*schema_;
  }
  // A function deallocated it, or its parameters have types that the columns no longer do.
  const std::string state = flight_.error->sqlstate();
  for (const char* stale : {"26000", "42804", "42883", "42846", "22003", "22P02", "XX000"}) {
    if (state == stale) forget_statements();
  }
  // A deferred trigger may quote any of the call's values, which are gone by now.
  if (fires_deferred_triggers(flight_.sql) &&
      or_empty(PQresultErrorField(result, PG_DIAG_SOURCE_FUNCTION)) == "exec_stmt_raise") {
    flight_.error =
        DbError(DbError::Sql, "a deferred trigger raised an error" + in_statement(flight_.sql))
            .with_sqlstate(state);
  }
}

DbError Wire::lost() {
  broken_ = true;
  const DbError cause = flight_.error.value_or(
      DbError(DbError::Sql, one_line(PQerrorMessage(connection())) + in_statement(flight_.sql)));
  const DbError error = cause.with_context("the connection was lost");
  return cause.sqlstate().empty() ? error.with_sqlstate("08006") : error;
}

void Wire::forget_statements() noexcept {
  must_deallocate_ = must_deallocate_ || !prepared_.empty();
  prepared_.clear();
}

Result<void> Wire::conclude(std::string_view verb) {
  PGconn* const pg = connection();
  if (std::exchange(exposed_, false)) {
    PQsetnonblocking(pg, 0);
    silence_notices(pg);
    must_deallocate_ = true;
  }
  flight_ = {.sql = std::string(verb)};
  const std::string commands =
      fmt::format("{};{}{}", verb, clear_session, must_deallocate_ ? ";DEALLOCATE ALL" : "");

  bool verb_done = verb.empty();
  const bool sent = PQsendQuery(pg, commands.c_str()) == 1;
  while (const PgResult result{PQgetResult(pg)}) {
    if (is_error(result.get())) note_error(result.get());
    verb_done = verb_done || (!flight_.error && or_empty(PQcmdStatus(result.get())) == verb);
  }
  while (PGnotify* notification = PQnotifies(pg)) PQfreemem(notification);
  if (std::exchange(changed_schema_, false)) seen_schema_ = ++*schema_;

  const bool alive = sent && status() == PQTRANS_IDLE;
  if (!verb_done) {
    if (!alive || !flight_.error) return std::unexpected(lost().with_outcome_unknown());
    // The server refused the COMMIT, rolled back, and skipped the rest.
    DbError refusal = std::move(*flight_.error);
    std::ignore = conclude({});
    return std::unexpected(std::move(refusal));
  }
  broken_ = !alive || flight_.error;
  if (std::exchange(must_deallocate_, false)) prepared_.clear();
  return {};
}

PGconn* Wire::expose() noexcept {
  exposed_ = true;
  return connection();
}

PGTransactionStatusType Wire::status() const noexcept {
  if (broken_ || PQstatus(connection()) != CONNECTION_OK) return PQTRANS_UNKNOWN;
  if (PQpipelineStatus(connection()) != PQ_PIPELINE_OFF) return PQTRANS_ACTIVE;
  return PQtransactionStatus(connection());
}

}  // namespace copool::detail
