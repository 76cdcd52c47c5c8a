// How a call on one connection begins and ends.

#include "postgres/connection/session.hpp"

namespace copool::detail {
namespace {

using LeftoverState = PgSessionState::LeftoverState;

DbError unconfirmed_commit() {
  return {DbError::Sql,
          "the server committed, but stopped waiting for its synchronous standby to confirm that"};
}

}  // namespace

PgSession::PgSession(PgEndpoint endpoint, const PgTarget& target)
    : context_(target.shared),
      is_replica_(target.is_replica),
      behind_pooler_(endpoint.behind_pooler),
      began_read_only_(endpoint.read_only),
      primary_version_(endpoint.primary_version),
      protocol_(std::move(endpoint.connection), context_),
      interrupter_(protocol_.connection()),
      state_(protocol_.connection(), behind_pooler_, endpoint.serializable_by_default) {
  // Only in this style can times be converted. A program that is not strict may rely on another.
  if (context_->options.strict &&
      !reported_setting(protocol_.connection(), "DateStyle").starts_with("ISO")) {
    state_.set("DateStyle", "ISO");
  }
}

Result<void> PgSession::initialise() {
  const std::string commands = state_.initial();
  if (commands.empty()) return {};
  const Result<PgResult> done = protocol_.run(commands, commands);
  if (!done) return std::unexpected(done.error());
  return {};
}

void PgSession::begin(Call call) {
  now_ = {.call = std::move(call)};
  protocol_.begin_call(now_.call.caller);
  if (now_.call.counted) watch_.begin(context_->calls.statements(), now_.call.caller.where);
  interrupter_.arm();
}

Result<void> PgSession::run(Call call, const Closure& closure) {
  begin(std::move(call));
  return resume(closure);
}

Result<void> PgSession::resume(const Closure& closure) {
  return end(std::move(now_.outcome ? *now_.outcome : run_closure(closure)));
}

Result<void>& PgSession::run_closure(const Closure& closure) {
  // A statement that has been sent is answered even after a stop, which keeps the connection.
  const bool skip = now_.call.stop->requested() && !now_.sent_ahead_at;
  try {
    return now_.outcome.emplace(skip ? std::unexpected(call_stopped()) : closure(connection_));
  } catch (...) {
    return now_.outcome.emplace(std::unexpected(current_error()));
  }
}

Result<void> PgSession::end(Result<void> outcome) {
  if (now_.ending == Ending::Undecided) now_.ending = send_ending(outcome);
  if (now_.ending == Ending::Commit) outcome = receive_commit();
  if (now_.ending == Ending::CleanUp) std::ignore = protocol_.receive_ending();
  if (now_.sent_ahead_at && !is_broken()) protocol_.set_blocking_sends(true);
  watch_.end();

  if (!is_replica_ && protocol_.status() == PQTRANS_IDLE) {
    if (!behind_pooler_ && !state_.has_first_user()) protocol_.abandon();
    now_.met_read_only = now_.met_read_only && now_.call.writes && !outcome;
    check_role();
  }
  const bool outcome_unknown = now_.outcome_unknown && now_.call.writes;
  now_ = {};
  if (!outcome && outcome_unknown) return std::unexpected(outcome.error().with_outcome_unknown());
  return outcome;
}

PgSession::Ending PgSession::send_ending(Result<void>& outcome) {
  while (!cursors_.empty()) cursors_.front().revoke();

  const Call& call = now_.call;
  const std::optional<DbError> blocked = blocking_error();
  const PGTransactionStatusType state = status();
  const bool open = state == PQTRANS_INTRANS || state == PQTRANS_INERROR;
  if (outcome && blocked) outcome = std::unexpected(*blocked);
  if (outcome && state == PQTRANS_INERROR) outcome = std::unexpected(aborted());
  if (outcome && open && !call.transactional) {
    outcome = std::unexpected(DbError(
        DbError::Interact, "the closure left a transaction open, so it has been rolled back"));
  }

  // Only a write's COMMIT is protected from a stop: nothing depends on how a read's ends.
  const bool commits = outcome && open && call.writes;
  const bool is_stopped = commits ? !call.stop->begin_commit() : call.stop->requested();
  const bool took_effect = outcome && !call.transactional;
  if (is_stopped && !took_effect) outcome = std::unexpected(call_stopped());

  if (state == PQTRANS_ACTIVE) interrupter_.interrupt();
  if (state == PQTRANS_ACTIVE || state == PQTRANS_UNKNOWN || !interrupter_.disarm()) {
    // Closing the connection rolls back, without waiting for a server that may not answer.
    protocol_.abandon();
    if (outcome && commits) outcome = std::unexpected(call_stopped());
    return Ending::None;
  }
  if (outcome && commits) {
    send_commit();
    return Ending::Commit;
  }
  const bool has_ended = now_.ends_with_statement && !protocol_.has_stale_statements();
  if (!now_.began || has_ended) return Ending::None;
  send_clean_up(outcome && open && must_commit_read());
  return Ending::CleanUp;
}

void PgSession::send_commit() {
  protocol_.send_ending(state_.commit_and_clean_up(), /*commit=*/true);
}

Result<void> PgSession::receive_commit() {
  const Duration limit = context_->options.commit_timeout;
  Result<void> outcome = protocol_.receive_ending(WaitLimit::within(limit));

  if (outcome && protocol_.commit_unconfirmed()) {
    return std::unexpected(unconfirmed_commit().with_outcome_unknown());
  }
  if (outcome) return outcome;
  if (outcome.error().kind() == DbError::Timeout) {
    commit_timed_out_ = true;
    cancel_commit();
    return std::unexpected(
        context_
            ->error(DbError::Timeout,
                    fmt::format("the COMMIT of the call at {} ran past the commit_timeout of {}",
                                describe(now_.call.caller.where), describe(limit)))
            .with_outcome_unknown());
  }
  if (protocol_.status() != PQTRANS_UNKNOWN) {
    send_clean_up(/*commit_read=*/false);
    std::ignore = protocol_.receive_ending();
  }
  return outcome;
}

void PgSession::cancel_commit() {
  // The server drops a request that comes before it has read the COMMIT, so the requests go on
  // until it answers. A pooler passes them on only while this connection is open.
  interrupter_.arm();
  interrupter_.interrupt();
  PGconn* const pg = protocol_.connection();
  const WaitLimit limit = WaitLimit::within(std::chrono::seconds(1));
  while (await_result(pg, limit) && PgResult(PQgetResult(pg)) != nullptr) continue;
  interrupter_.close_socket();
  std::ignore = interrupter_.disarm();
}

void PgSession::send_clean_up(bool commit_read) {
  const bool open = protocol_.status() != PQTRANS_IDLE;
  LeftoverState leftover = now_.call.writes ? LeftoverState::OfRollback : LeftoverState::OfRead;
  if (commit_read || !open || !now_.call.transactional || protocol_.exposed()) {
    leftover = LeftoverState::Anything;
  }
  const char* const ending = !open ? "" : commit_read ? "COMMIT;" : "ROLLBACK;";
  protocol_.send_ending(ending + state_.clean_up(leftover), /*commit=*/false);
}

void PgSession::check_role() {
  bool read_only =
      !began_read_only_ && !behind_pooler_ &&
      reported_setting(protocol_.connection(), "default_transaction_read_only") == "on";
  if (!read_only && now_.met_read_only) {
    // The closure may itself have made its transaction read-only.
    const std::string show = "SHOW transaction_read_only";
    const Result<PgResult> answer = protocol_.run(show, show);
    read_only = answer && first_value(*answer) == "on";
  }
  if (!read_only) return;
  protocol_.abandon();  // the next connect looks for a server that can write
  if (!began_read_only_ && context_->replace_primary(primary_version_)) {
    context_->log.warn("the primary has become read-only, so its connections are replaced");
  }
}

PGTransactionStatusType PgSession::status() const noexcept {
  const PGTransactionStatusType state = protocol_.status();
  const bool open = state == PQTRANS_INTRANS || state == PQTRANS_INERROR;
  return open && now_.pin && now_.pin->is_holding() ? PQTRANS_IDLE : state;
}

std::optional<DbError> PgSession::blocking_error() {
  const PGTransactionStatusType state = status();
  const bool transactional = now_.call.transactional;
  if (protocol_.commit_unconfirmed()) {
    now_.outcome_unknown = true;
    now_.fatal_error = unconfirmed_commit();
  }
  if (state == PQTRANS_UNKNOWN) {
    now_.outcome_unknown = now_.outcome_unknown || (!transactional && protocol_.exposed());
    return now_.fatal_error.value_or(
        DbError(DbError::Sql, "the connection was lost").with_sqlstate("08006"));
  }
  if (state == PQTRANS_ACTIVE) {
    now_.outcome_unknown = now_.outcome_unknown || !transactional;
    return DbError(DbError::Interact,
                   "the closure left a COPY unfinished or results unread on the native handle");
  }
  if (state == PQTRANS_IDLE && transactional && now_.began && !now_.ends_with_statement) {
    if (!protocol_.exposed()) return aborted();  // BEGIN itself failed
    now_.outcome_unknown = true;
    return DbError(DbError::Interact, "the closure ended its transaction on the native handle");
  }
  return now_.fatal_error;
}

DbError PgSession::aborted() const {
  const DbError cause = now_.failure.value_or(
      DbError(DbError::Sql, "a statement failed on the native handle").with_sqlstate("25P02"));
  return cause.with_context("the transaction was aborted");
}

}  // namespace copool::detail
