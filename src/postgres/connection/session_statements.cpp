// The steps that a closure takes on its connection.

#include "core/errors.hpp"
#include "core/values/binding.hpp"
#include "core/values/param_mistakes.hpp"
#include "postgres/connection/session.hpp"

#include <algorithm>

namespace copool {
namespace detail {

void PgSession::prepare_next_step() {
  if (now_.call.stop == nullptr) {
    throw SqlError({DbError::Interact, "a connection was used after its closure ended"});
  }
  if (!now_.reading_rows_for.empty()) {
    throw SqlError({DbError::Interact, fmt::format("the rows of {} cannot use its connection",
                                                   now_.reading_rows_for)});
  }
  if (!cursors_.empty()) cursors_.back().detach();
  if (now_.call.stop->requested()) throw SqlError(call_stopped());
  if (std::optional<DbError> blocked = blocking_error()) throw SqlError(std::move(*blocked));
}

void PgSession::check(Params params, std::span<const std::size_t> used,
                      std::string_view sql) const {
  // A client that has chosen another encoding means to send text that is not UTF-8.
  static const int utf8 = pg_char_to_encoding("UTF8");
  if (PQclientEncoding(protocol_.connection()) == utf8 ||
      std::ranges::any_of(params, &Param::from_character)) {
    check_params(context_->strictness, params, used, sql, now_.call.caller);
  }
}

bool PgSession::has_backslash_escapes() {
  const char* const setting = "standard_conforming_strings";
  if (state_.sets(setting) && !now_.began) execute("");  // the server then reports its new value
  return reported_setting(protocol_.connection(), setting) == "off";
}

PgArguments PgSession::arguments_for(std::string_view sql, Params params) {
  const auto has_items = [](const Param& param) {
    return param.is_list() || param.type() == Param::Type::Array;
  };
  if (std::ranges::any_of(params, has_items) && !has_ascii_safe_encoding()) {
    refuse_arguments("lists and arrays do not support this client_encoding: use UTF8", sql);
  }
  PgArguments arguments(params, sql, context_->options.strict,
                        needs_rewriting(params) && has_backslash_escapes());
  const auto& used = arguments.rewritten.positions;
  check(params, used ? *used : std::span<const std::size_t>(), sql);
  return arguments;
}

void PgSession::check_all_used(const PgArguments& arguments, std::string_view sql) {
  // The server refuses an unused argument only if it has to infer its type.
  if (arguments.types.empty() || arguments.rewritten.positions) return;
  const auto unused = find_unused_argument(sql, arguments.values.size(), has_backslash_escapes());
  if (!unused) return;
  context_->strictness.report(
      fmt::format("argument {0} is not used, since the statement has no ${0}", *unused + 1), sql,
      now_.call.caller);
}

CursorHandle PgSession::start(PgProtocol::Request request) {
  const TimePoint sent_at = now_.sent_ahead_at.value_or(real_time());
  if (!now_.sent_ahead_at) send(request);

  const bool counted = request.from_user && watch_.active();
  PgCursor& cursor =
      cursors_.emplace_back(*this, request.sql, counted ? std::optional(sent_at) : std::nullopt);
  CursorHandle handle(cursor);
  if (!request.row_by_row) cursor.detach();
  return handle;
}

void PgSession::send(PgProtocol::Request& request) {
  prepare_next_step();
  PgArguments arguments = arguments_for(request.sql, request.params);
  check_all_used(arguments, request.sql);
  if (now_.call.observer) now_.call.observer(request);

  const StatementKind kind = classify(request.sql);
  if (now_.call.transactional) {
    enter_transaction(request, kind);
  } else {
    prepare_without_transaction();
    if (now_.pin) now_.pin->wrap(request, kind, protocol_);
  }
  protocol_.send(request, std::move(arguments));
  now_.began = true;
}

void PgSession::enter_transaction(PgProtocol::Request& request, StatementKind kind) {
  if (controls_transaction(kind)) {
    throw SqlError({DbError::Sql,
                    "the call is already a transaction, which the closure cannot begin or end: "
                    "use savepoint(), or set CallOptions::transaction to false" +
                        in_statement(request.sql)});
  }
  if (!now_.began) state_.begin(request.before, now_.call.writes, now_.call.isolation);
  if (now_.call.writes) return;

  now_.notifies = now_.notifies || may_notify(request.sql);
  if (now_.has_snapshot || kind == StatementKind::Preamble) return;
  // Until it has taken its snapshot, a transaction can still be made READ WRITE.
  if (kind != StatementKind::Query) request.before.push_back("SELECT");
  now_.has_snapshot = true;
}

void PgSession::prepare_without_transaction() {
  const Call& call = now_.call;
  if (!std::exchange(now_.began, true)) {
    std::string setup = state_.without_transaction(call.writes, call.isolation);
    if (behind_pooler_) {
      now_.pin.emplace(std::move(setup), state_.has_settings() || !call.writes || call.isolation,
                       context_->options.statement_cache == 0);
    } else if (!setup.empty()) {
      // The closure must not go on without its settings, even if it catches the error.
      const Result<PgResult> done = protocol_.run(setup, "SET");
      if (!done) throw SqlError(now_.fatal_error.emplace(done.error()));
    }
  }
  if (!now_.pin) return;
  if (const Result<void> held = now_.pin->restore(protocol_); !held) {
    throw SqlError(now_.fatal_error.emplace(held.error()));
  }
}

void PgSession::execute_script(std::string_view script) {
  for (const std::string_view statement : split_script(script, has_backslash_escapes())) {
    start({.sql = statement, .from_user = true})->finish();
  }
}

Result<PgResult> PgSession::receive() {
  Result<PgResult> result = protocol_.receive();
  if (!result || !*result) review(result);
  return result;
}

void PgSession::review(const Result<PgResult>& last) {
  const Call& call = now_.call;
  if (last) {
    // A cancel request ends a commit's wait for a standby as if it had succeeded, and the server's
    // warning of that can be turned off.
    if (call.writes && !call.transactional && call.stop->requested() && status() == PQTRANS_IDLE) {
      now_.outcome_unknown = true;
      now_.fatal_error = call_stopped();
    }
    return;
  }
  now_.ends_with_statement = false;  // the server has skipped what followed the failure
  const DbError& error = last.error();
  if (error.sqlstate() != "25P02") now_.failure = error;
  now_.met_read_only = now_.met_read_only || error.sqlstate() == "25006";
  if (protocol_.status() == PQTRANS_UNKNOWN) {
    now_.fatal_error = error;
    now_.outcome_unknown = now_.outcome_unknown || (!call.transactional && protocol_.was_lost());
  }
}

void PgSession::close(PgCursor& cursor, std::optional<DbError> unreported) noexcept {
  // Inside a transaction the failure shows anyway, since it has aborted that.
  if (unreported && status() == PQTRANS_IDLE && !now_.fatal_error)
    now_.fatal_error = std::move(unreported);
  cursors_.remove_if([&](const PgCursor& other) { return &other == &cursor; });
}

PGconn* PgSession::expose() {
  if (!protocol_.exposed()) {
    prepare_next_step();
    if (!now_.began || (!now_.call.writes && !now_.has_snapshot))
      execute("");  // it carries the BEGIN
  } else if (!cursors_.empty()) {
    cursors_.back().detach();
  }
  // A read may as well run in the pin's transaction. A write expects each statement to commit.
  if (now_.pin && now_.call.writes) {
    if (state_.has_settings() || now_.call.isolation || now_.pin->would_leak_settings()) {
      throw SqlError(
          {DbError::Interact,
           "behind a pooler, native_handle() needs a transaction to keep the settings that "
           "have been made: leave CallOptions::transaction on, or use it before any SET"});
    }
    or_throw(now_.pin->release(protocol_));
    now_.pin.reset();
  }
  return protocol_.expose();
}

void PgSession::begin_savepoint() {
  prepare_next_step();
  const bool whole = !now_.call.transactional && status() == PQTRANS_IDLE;
  execute(whole ? "BEGIN" : "SAVEPOINT copool");
  now_.savepoints.push_back(whole);
}

void PgSession::release_savepoint() {
  prepare_next_step();
  if (status() == PQTRANS_INERROR) throw SqlError(aborted());
  execute(now_.savepoints.back() ? "COMMIT" : "RELEASE copool");
  now_.savepoints.pop_back();
}

void PgSession::rollback_savepoint() noexcept {
  const bool whole = now_.savepoints.back();
  now_.savepoints.pop_back();
  try {
    if (whole) {
      prepare_next_step();
      if (status() != PQTRANS_IDLE) execute("ROLLBACK");  // a failed COMMIT has ended it
    } else {
      execute("ROLLBACK TO copool");
      execute("RELEASE copool");
    }
  } catch (...) {
    if (!now_.fatal_error) now_.fatal_error = current_error("undoing a savepoint");
  }
}

}  // namespace detail

void PgConnection::execute_script(std::string_view sql) { session_.execute_script(sql); }

pg_conn* PgConnection::native_handle() { return session_.expose(); }

detail::CursorHandle PgConnection::start(std::string_view sql, detail::Params params,
                                         bool streaming) {
  return session_.start(
      {.sql = sql, .params = params, .cache = true, .row_by_row = streaming, .from_user = true});
}

std::int64_t PgConnection::execute_rows(std::string_view sql, const detail::RowSource& rows) {
  return session_.execute_many(sql, rows);
}

std::int64_t PgConnection::copy_rows(std::string_view table,
                                     const std::vector<std::string>& columns,
                                     const detail::RowSource& rows) {
  return session_.copy_in(table, columns, rows);
}

void PgConnection::begin_savepoint() { session_.begin_savepoint(); }
void PgConnection::release_savepoint() { session_.release_savepoint(); }
void PgConnection::rollback_savepoint() noexcept { session_.rollback_savepoint(); }
bool PgConnection::rejects_own_error() const { return session_.rejects_own_error(); }

}  // namespace copool
