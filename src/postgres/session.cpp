#include "postgres/session.hpp"

#include "postgres/sql_text.hpp"

#include <array>

namespace copool {
namespace detail {
namespace {

constexpr std::array begin_write{"BEGIN"};
/// Until it has taken its snapshot, a transaction can still be made READ WRITE.
constexpr std::array begin_read{"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", "SELECT"};

DbError stopped() { return {DbError::Cancelled, "the call timed out or was cancelled"}; }

}  // namespace

Result<void> PgSession::run(Call call, const std::function<Result<void>(PgConnection&)>& closure) {
  if (call.stop->requested()) return std::unexpected(stopped());
  now_ = {.call = call};
  Result<void> outcome;
  try {
    if (!call.writes && !call.transactional) execute("SET default_transaction_read_only = on");
    outcome = closure(connection_);
  } catch (...) {
    outcome = std::unexpected(current_error());
  }
  while (!cursors_.empty()) cursors_.front().revoke();

  outcome = finish(std::move(outcome));
  const bool in_doubt = std::exchange(now_, {}).in_doubt && call.writes;
  if (!outcome && in_doubt) return std::unexpected(outcome.error().with_outcome_unknown());
  return outcome;
}

Result<void> PgSession::finish(Result<void> outcome) {
  const Call& call = now_.call;
  const std::optional<DbError> blocked = obstacle();
  const PGTransactionStatusType status = wire_.status();
  const bool open = status == PQTRANS_INTRANS || status == PQTRANS_INERROR;
  if (outcome && blocked) outcome = std::unexpected(*blocked);
  if (outcome && status == PQTRANS_INERROR) outcome = std::unexpected(aborted());
  if (outcome && open && !call.transactional) {
    outcome = std::unexpected(DbError(
        DbError::Interact, "the closure left a transaction open, so it has been rolled back"));
  }

  // Only a write's COMMIT is protected from a stop: nothing depends on how a read's ends.
  const bool commits = outcome && open && call.writes;
  const bool is_stopped = commits ? !call.stop->seal() : call.stop->requested();
  if (is_stopped || status == PQTRANS_ACTIVE || status == PQTRANS_UNKNOWN) {
    // Closing the connection rolls back, without waiting for a server that may not answer.
    if (status == PQTRANS_ACTIVE) interrupter_.interrupt();
    if (now_.began) wire_.abandon();
    const bool took_effect = outcome && !call.transactional;
    return is_stopped && !took_effect ? std::unexpected(stopped()) : outcome;
  }

  if (!now_.began) return outcome;
  Result<void> ended = wire_.conclude(!open ? "" : outcome ? "COMMIT" : "ROLLBACK");
  return commits ? ended : outcome;
}

std::optional<DbError> PgSession::obstacle() {
  const PGTransactionStatusType status = wire_.status();
  const bool transactional = now_.call.transactional;
  if (status == PQTRANS_UNKNOWN) {
    now_.in_doubt = now_.in_doubt || (!transactional && wire_.exposed());
    return now_.doom.value_or(
        DbError(DbError::Sql, "the connection was lost").with_sqlstate("08006"));
  }
  if (status == PQTRANS_ACTIVE) {
    now_.in_doubt = now_.in_doubt || !transactional;
    return DbError(DbError::Interact,
                   "the closure left a COPY unfinished or results unread on the native handle");
  }
  if (status == PQTRANS_IDLE && transactional && now_.began) {
    if (!wire_.exposed()) return aborted();  // BEGIN itself failed
    now_.in_doubt = true;
    return DbError(DbError::Interact, "the closure ended its transaction on the native handle");
  }
  return now_.doom;
}

DbError PgSession::aborted() const {
  const DbError cause = now_.failure.value_or(
      DbError(DbError::Sql, "a statement failed on the native handle").with_sqlstate("25P02"));
  return cause.with_context("the transaction was aborted");
}

void PgSession::make_way() {
  if (now_.call.stop == nullptr) {
    throw SqlError({DbError::Interact, "a connection was used after its closure ended"});
  }
  if (!cursors_.empty()) cursors_.back().detach();
  if (now_.call.stop->requested()) throw SqlError(stopped());
  if (std::optional<DbError> blocked = obstacle()) throw SqlError(std::move(*blocked));
}

CursorHandle PgSession::start(Wire::Request request) {
  make_way();
  now_.call.strictness->check(request.params, request.sql, now_.call.caller);
  if (now_.call.transactional) {
    const StatementKind kind = classify(request.sql);
    if (kind == StatementKind::Control) {
      throw SqlError({DbError::Sql,
                      "the call is already a transaction, which the closure cannot begin or end: "
                      "use savepoint(), or set CallOptions::transaction to false" +
                          in_statement(request.sql)});
    }
    if (!now_.began && now_.call.writes) request.prelude = begin_write;
    if (!now_.began && !now_.call.writes) {
      request.prelude = std::span(begin_read).first(kind == StatementKind::Query ? 1 : 2);
    }
  }
  wire_.send(request);
  now_.began = true;

  PgCursor& cursor = cursors_.emplace_back(*this, request.sql);
  CursorHandle handle(cursor);
  if (!request.row_by_row) cursor.detach();
  return handle;
}

Result<PgResult> PgSession::receive() {
  Result<PgResult> result = wire_.receive();
  if (result) return result;
  if (result.error().sqlstate() != "25P02") now_.failure = result.error();
  if (wire_.status() == PQTRANS_UNKNOWN) {
    now_.doom = result.error();
    now_.in_doubt = now_.in_doubt || !now_.call.transactional;
  }
  return result;
}

void PgSession::close(PgCursor& cursor, std::optional<DbError> unreported) noexcept {
  // Inside a transaction the failure shows anyway, since it has aborted that.
  if (unreported && wire_.status() == PQTRANS_IDLE && !now_.doom) now_.doom = std::move(unreported);
  cursors_.remove_if([&](const PgCursor& other) { return &other == &cursor; });
}

PGconn* PgSession::expose() {
  if (!wire_.exposed()) {
    make_way();
    if (!now_.began) execute("");  // it carries the BEGIN
  } else if (!cursors_.empty()) {
    cursors_.back().detach();
  }
  return wire_.expose();
}

void PgSession::begin_savepoint() {
  make_way();
  const bool whole = !now_.call.transactional && wire_.status() == PQTRANS_IDLE;
  execute(whole ? "BEGIN" : "SAVEPOINT copool");
  now_.savepoints.push_back(whole);
}

void PgSession::release_savepoint() {
  make_way();
  if (wire_.status() == PQTRANS_INERROR) throw SqlError(aborted());
  execute(now_.savepoints.back() ? "COMMIT" : "RELEASE copool");
  now_.savepoints.pop_back();
}

void PgSession::rollback_savepoint() noexcept {
  const bool whole = now_.savepoints.back();
  now_.savepoints.pop_back();
  try {
    execute(whole ? "ROLLBACK" : "ROLLBACK TO copool");
    if (!whole) execute("RELEASE copool");
  } catch (...) {
    if (!now_.doom) now_.doom = current_error("undoing a savepoint");
  }
}

}  // namespace detail

void PgConnection::execute_script(std::string_view sql) {
  for (const std::string_view statement : detail::split_script(sql)) session_.execute(statement);
}

pg_conn* PgConnection::native_handle() { return session_.expose(); }

detail::CursorHandle PgConnection::start(std::string_view sql, detail::Params params,
                                         bool streaming) {
  return session_.start({.sql = sql, .params = params, .cache = true, .row_by_row = streaming});
}

void PgConnection::begin_savepoint() { session_.begin_savepoint(); }
void PgConnection::release_savepoint() { session_.release_savepoint(); }
void PgConnection::rollback_savepoint() noexcept { session_.rollback_savepoint(); }
bool PgConnection::rejects_own_error() const { return session_.rejects_own_error(); }

}  // namespace copool
