#include "postgres/connection/session_pin.hpp"

namespace copool::detail {

Result<void> SessionPin::restore(PgProtocol& protocol) {
  const PGTransactionStatusType status = protocol.status();
  const bool aborted = status == PQTRANS_INERROR && holding_;
  if (status != PQTRANS_IDLE && !aborted) return {};
  // With a separate BEGIN, a cancel request could leave the session idle.
  const Result<PgResult> restored = protocol.run(
      status == PQTRANS_IDLE ? "BEGIN;" + setup_ + "COMMIT AND CHAIN" : "ROLLBACK AND CHAIN",
      "BEGIN");
  holding_ = true;
  if (restored) return {};
  protocol.abandon();
  return std::unexpected(restored.error());
}

void SessionPin::wrap(PgProtocol::Request& request, StatementKind kind,
                      const PgProtocol& protocol) {
  using CloseOn = PgProtocol::CloseOn;
  // A failed COMMIT leaves the session idle. A deferred constraint checked before it does not.
  const char* const check_constraints = "SET CONSTRAINTS ALL IMMEDIATE";
  CloseOn lets_go = CloseOn::AnyFailure;

  if (kind == StatementKind::Commit || kind == StatementKind::Rollback) {
    if (kind == StatementKind::Commit && protocol.status() == PQTRANS_INTRANS) {
      request.before = {check_constraints};
    }
    request.after = {"BEGIN"};
    if (!request.before.empty()) lets_go = CloseOn::FailedStatement;
    holding_ = true;
  } else if (!holding_) {
    lets_go = CloseOn::Nothing;
  } else if (kind == StatementKind::Begin || kind == StatementKind::Chain) {
    request.before = {"COMMIT"};
    holding_ = false;
  } else if (kind == StatementKind::Standalone) {
    request.before = {"COMMIT"};
    request.after = {"BEGIN", "COMMIT", "BEGIN"};
  } else {
    request.before = {"COMMIT", "BEGIN"};  // so that now() is the statement's own time
    request.after = {check_constraints, "COMMIT", "BEGIN"};
    lets_go = CloseOn::FailedCommit;
  }
  if (has_settings_ || may_have_state_) request.close_on = lets_go;
  may_have_state_ = transaction_mode_;
  has_settings_ = has_settings_ || sets_for_session(request.sql);
}

Result<void> SessionPin::release(PgProtocol& protocol) {
  if (!std::exchange(holding_, false)) return {};
  const Result<PgResult> released = protocol.run("COMMIT", "COMMIT");
  if (!released) return std::unexpected(released.error());
  return {};
}

}  // namespace copool::detail
