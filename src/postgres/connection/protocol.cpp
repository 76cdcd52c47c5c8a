#include "postgres/connection/protocol.hpp"

#include "postgres/connection/sql_text.hpp"

#include <copool/core/detail/cursor.hpp>

#include <algorithm>
#include <utility>

namespace copool::detail {
namespace {

/// A trigger may warn of each row.
constexpr int most_warnings_per_call = 10;

std::string_view tag_of(const PGresult* result) {
  return or_empty(PQcmdStatus(const_cast<PGresult*>(result)));
}

BoundValues::Others values_beyond(std::string_view sql) {
  // A deferred trigger may quote any of the call's values, which are gone by then.
  return fires_deferred_triggers(sql) ? BoundValues::Others::EarlierStatements
                                      : BoundValues::Others::None;
}

}  // namespace

PgProtocol::PgProtocol(PgHandle connection, std::shared_ptr<PgPoolContext> shared)
    : context_(std::move(shared)),
      connection_(std::move(connection)),
      seen_schema_(context_->schema_version),
      cache_(context_->options.statement_cache) {
  receive_warnings();
}

void PgProtocol::begin_call(const Caller& caller) noexcept {
  caller_ = caller;
  warnings_ = 0;
  commit_unconfirmed_ = false;
}

void PgProtocol::send(const Request& request, PgArguments arguments) {
  round_trip_ = {.sql = std::string(request.sql), .row_by_row = request.row_by_row};
  const std::string& text =
      arguments.rewritten.text.empty() ? round_trip_.sql : arguments.rewritten.text;
  const bool prepared = request.cache && find_prepared(text, arguments.types);
  if (request.cache_commands) name_new_commands(request);
  round_trip_.own = request.before.size();
  round_trip_.statement = round_trip_.own + (prepared ? 0 : 1) + round_trip_.new_commands.size();
  round_trip_.commands = round_trip_.statement + 1 + request.after.size();
  if (request.close_on == CloseOn::AnyFailure) round_trip_.close_from = 0;
  if (request.close_on == CloseOn::FailedStatement) round_trip_.close_from = round_trip_.statement;
  if (request.close_on == CloseOn::FailedCommit) {
    const auto commit = std::ranges::find(request.after, std::string_view("COMMIT"));
    round_trip_.close_from =
        round_trip_.commands - static_cast<std::size_t>(request.after.end() - commit);
  }

  PGconn* const pg = connection();
  const char* const name = round_trip_.name.c_str();
  const auto send_all = [&](const std::vector<const char*>& commands) {
    return std::ranges::all_of(
        commands, [&](const char* one) { return send_command(one, request.cache_commands); });
  };
  const auto prepare = [pg](const auto& command) {
    return PQsendPrepare(pg, command.second.c_str(), command.first, 0, nullptr) == 1;
  };
  const bool sent =
      PQenterPipelineMode(pg) == 1 && send_all(request.before) &&
      (prepared || PQsendPrepare(pg, name, text.c_str(), static_cast<int>(arguments.types.size()),
                                 arguments.types.data()) == 1) &&
      std::ranges::all_of(round_trip_.new_commands, prepare) &&
      PQsendQueryPrepared(pg, name, static_cast<int>(arguments.values.size()),
                          arguments.values.data(), arguments.lengths.data(),
                          arguments.binary.data(), /*resultFormat=*/0) == 1 &&
      send_all(request.after) &&
      // The sync is held back until it is known that the connection stays open.
      (request.close_on == CloseOn::Nothing ? PQpipelineSync(pg) == 1
                                            : PQsendFlushRequest(pg) == 1 && PQflush(pg) == 0);
  round_trip_.values = std::move(arguments.texts);
  if (!sent) broken_ = true;
  if (sent && round_trip_.statement == 0 && round_trip_.row_by_row) PQsetSingleRowMode(pg);
}

bool PgProtocol::find_prepared(const std::string& text, std::span<const Oid> types) {
  if (exposed_ || !cache_.enabled()) return false;
  const std::uint64_t version = context_->schema_version;
  if (std::exchange(seen_schema_, version) != version) cache_.forget();

  std::string key = text + '\0';
  for (const Oid type : types) key.append(std::to_string(type)) += ',';
  if (const std::string* name = cache_.find(key)) {
    round_trip_.name = *name;
    return true;
  }
  round_trip_.name = cache_.new_name();
  if (!round_trip_.name.empty()) round_trip_.cache_key = std::move(key);
  return false;
}

void PgProtocol::name_new_commands(const Request& request) {
  if (round_trip_.name.empty()) return;  // the cache is off or full
  for (const auto* commands : {&request.before, &request.after}) {
    for (const char* command : *commands) {
      // Older servers may take a snapshot to check a prepared SET, too early for an isolation
      // level.
      if (std::string_view(command).starts_with("SET ") || cache_.find_own(command) != nullptr)
        continue;
      std::string name = cache_.new_own_name();
      if (!name.empty()) round_trip_.new_commands.emplace_back(command, std::move(name));
    }
  }
}

bool PgProtocol::send_command(const char* command, bool cached) {
  PGconn* const pg = connection();
  if (const std::string* name = cached ? cache_.find_own(command) : nullptr) {
    return PQsendQueryPrepared(pg, name->c_str(), 0, nullptr, nullptr, nullptr, 0) == 1;
  }
  return PQsendQueryParams(pg, command, 0, nullptr, nullptr, nullptr, nullptr, 0) == 1;
}

void PgProtocol::next_command() {
  ++round_trip_.current;
  if (round_trip_.close_from != SIZE_MAX &&
      (round_trip_.error || round_trip_.current == round_trip_.commands)) {
    round_trip_.close_from = SIZE_MAX;
    if (PQpipelineSync(connection()) != 1) broken_ = true;
  }
  if (round_trip_.current != round_trip_.statement || round_trip_.error) return;
  if (!round_trip_.cache_key.empty()) cache_.add(round_trip_.cache_key, round_trip_.name);
  for (const auto& [command, name] : round_trip_.new_commands) cache_.add_own(command, name);
  if (round_trip_.row_by_row) PQsetSingleRowMode(connection());
}

bool PgProtocol::must_close_after_error() {
  const RoundTrip& trip = round_trip_;
  // A cancel request can hit any command, also one that only begins the next transaction.
  const bool cancelled = trip.error->sqlstate() == "57014";
  if (cancelled && trip.current > trip.statement) {
    lost_ = true;  // the statement may have committed
    return true;
  }
  const bool holds_sync = trip.close_from != SIZE_MAX;
  return holds_sync && (trip.current >= trip.close_from || (cancelled && trip.current < trip.own));
}

Result<PgResult> PgProtocol::receive() {
  PGconn* const pg = connection();
  // In a pipeline each command's results end with a null, and the last is the sync's.
  for (bool after_null = false; !broken_;) {
    PgResult result = answer_.next();
    if (!result) {
      // The buffer may hold the server's reason for ending the connection.
      const bool is_lost = answer_.empty() && PQstatus(pg) != CONNECTION_OK;
      if (std::exchange(after_null, true) || is_lost) break;
      next_command();
      continue;
    }
    after_null = false;

    switch (PQresultStatus(result.get())) {
      case PGRES_PIPELINE_SYNC:
        round_trip_.ended = true;
        if (PQexitPipelineMode(pg) != 1) return std::unexpected(lost());
        if (round_trip_.error) return std::unexpected(*round_trip_.error);
        return nullptr;
      case PGRES_COPY_IN:
      case PGRES_COPY_OUT:
      case PGRES_COPY_BOTH:
        broken_ = true;
        return std::unexpected(DbError(
            DbError::Sql, "a COPY to or from the client needs copy_in() or native_handle()" +
                              in_statement(round_trip_.sql)));
      case PGRES_PIPELINE_ABORTED: break;
      default:
        if (is_failure(result.get())) {
          note_error(result.get());
          if (!must_close_after_error() || ends_session(result.get())) break;
          broken_ = true;
          return std::unexpected(round_trip_.error->with_context(
              "the connection was closed, so that the pooler cannot pass on its state"));
        }
        if (round_trip_.current != round_trip_.statement) break;
        note_command(result.get());
        return result;
    }
  }
  return std::unexpected(lost());
}

Result<PgResult> PgProtocol::run(const std::string& commands, std::string_view label) {
  round_trip_ = {.sql = std::string(label)};
  if (PQsendQuery(connection(), commands.c_str()) != 1) return std::unexpected(lost());
  return collect();
}

Result<PgResult> PgProtocol::end_copy(const char* failure) {
  if (PQputCopyEnd(connection(), failure) != 1) return std::unexpected(lost());
  return collect();
}

Result<PgResult> PgProtocol::collect(const WaitLimit& limit) {
  PgResult first;
  while (!answer_.empty() || await_result(connection(), limit)) {
    PgResult result = answer_.next();
    if (!result) {
      round_trip_.ended = true;
      if (status() == PQTRANS_UNKNOWN) return std::unexpected(lost());
      if (round_trip_.error) return std::unexpected(*round_trip_.error);
      return first;
    }
    if (PQresultStatus(result.get()) == PGRES_COPY_IN) {
      round_trip_.other_values = BoundValues::Others::CopiedRows;
      return result;
    }
    if (is_failure(result.get())) note_error(result.get());
    round_trip_.committed = round_trip_.committed || tag_of(result.get()) == "COMMIT";
    if (!first) first = std::move(result);
  }
  broken_ = true;
  return std::unexpected(DbError(DbError::Timeout, "the server did not answer in time"));
}

void PgProtocol::send_ending(std::string commands, bool commit) {
  PGconn* const pg = connection();
  if (std::exchange(exposed_, false)) {
    PQsetnonblocking(pg, 0);
    receive_warnings();
    cache_.suspend();
  }
  if (cache_.must_deallocate()) commands += ";DEALLOCATE ALL";
  round_trip_ = {.sql = commit ? "COMMIT" : "ROLLBACK", .commits = commit};
  if (PQsendQuery(pg, commands.c_str()) != 1) broken_ = true;
}

Result<void> PgProtocol::receive_ending(const WaitLimit& limit) {
  const Result<PgResult> ended = broken_ ? std::unexpected(lost()) : collect(limit);
  while (PGnotify* notification = PQnotifies(connection())) PQfreemem(notification);
  if (std::exchange(changed_schema_, false)) seen_schema_ = ++context_->schema_version;

  if (ended) {
    if (cache_.must_deallocate()) cache_.deallocated();
    return {};
  }
  if (round_trip_.commits && !round_trip_.committed) {
    // Unless the connection failed, the server refused the COMMIT and skipped the rest.
    return std::unexpected(broken_ ? ended.error().with_outcome_unknown() : ended.error());
  }
  broken_ = true;
  return {};
}

void PgProtocol::note_command(const PGresult* result) {
  const std::string_view tag = tag_of(result);
  if (tag.empty()) return;  // one row of many
  const bool alters = tag.starts_with("ALTER") || tag.starts_with("DROP") || tag == "DO";
  // CREATE TABLE AS and SELECT INTO are tagged SELECT, but return no rows.
  const bool creates = tag.starts_with("CREATE") ||
                       (tag.starts_with("SELECT") && PQresultStatus(result) == PGRES_COMMAND_OK);
  changed_schema_ = changed_schema_ || alters;
  if (tag == "PREPARE" || tag == "DO" ||
      (cache_.enabled() && (alters || creates || tag.starts_with("DEALLOCATE") ||
                            tag == "DISCARD ALL" || touches_search_path(round_trip_.sql)))) {
    cache_.suspend();
  }
}

void PgProtocol::note_error(const PGresult* result) {
  if (round_trip_.error) return;
  const auto others = std::max(round_trip_.other_values, values_beyond(round_trip_.sql));
  round_trip_.error = server_error(result, round_trip_.sql, {round_trip_.values, others});
  const std::string state = round_trip_.error->sqlstate();

  const bool was_cached = !round_trip_.name.empty() && round_trip_.cache_key.empty();
  if (raised_by(result) == "RevalidateCachedQuery") {
    ++context_->schema_version;  // the other connections need not each find that out
    if (was_cached) {
      round_trip_.error = round_trip_.error->with_context(
          "a table changed under a statement in the statement_cache, which is now emptied");
    }
  }
  if (was_cached && state == "26000" &&
      std::string_view(PQresultErrorMessage(result)).contains(round_trip_.name)) {
    round_trip_.error = round_trip_.error->with_context(
        "the server session lacks a cached statement. Behind a pooler in transaction mode, set the "
        "option statement_cache to 0");
  }
  // It is gone, or its parameters have types that the columns no longer do.
  for (const char* stale : {"26000", "42804", "42883", "42846", "22003", "22P02", "XX000"}) {
    if (state == stale) cache_.forget();
  }
}

void PgProtocol::note_warning(const PGresult* notice) {
  if (raised_by(notice) == "SyncRepWaitForLSN") commit_unconfirmed_ = true;
  if (++warnings_ > most_warnings_per_call) return;

  // Between round trips the statement is the user's own, on the native handle, with unknown values.
  const std::string text =
      round_trip_.ended
          ? server_text(notice, {.others = BoundValues::Others::NativeStatement})
          : server_text(notice, {round_trip_.values, std::max(round_trip_.other_values,
                                                              values_beyond(round_trip_.sql))}) +
                in_statement(round_trip_.sql);
  context_->log.warn(
      "{}: the server warns: {}{}",
      caller_.name.empty() ? describe(caller_.where) : std::string(caller_.name), text,
      warnings_ == most_warnings_per_call ? "; no more of this call's are logged" : "");
}

void PgProtocol::receive_warnings() noexcept {
  PQsetNoticeReceiver(
      connection(),
      [](void* protocol, const PGresult* notice) noexcept {
        if (is_warning(notice)) static_cast<PgProtocol*>(protocol)->note_warning(notice);
      },
      this);
}

DbError PgProtocol::lost() {
  broken_ = lost_ = true;
  const DbError cause = round_trip_.error.value_or(DbError(
      DbError::Sql, one_line(PQerrorMessage(connection())) + in_statement(round_trip_.sql)));
  const DbError error = cause.with_context("the connection was lost");
  return cause.sqlstate().empty() ? error.with_sqlstate("08006") : error;
}

PGconn* PgProtocol::expose() noexcept {
  exposed_ = true;
  return connection();
}

PGTransactionStatusType PgProtocol::status() const noexcept {
  if (broken_ || PQstatus(connection()) != CONNECTION_OK) return PQTRANS_UNKNOWN;
  if (PQpipelineStatus(connection()) != PQ_PIPELINE_OFF) return PQTRANS_ACTIVE;
  return PQtransactionStatus(connection());
}

}  // namespace copool::detail
