#pragma once

#include "postgres/connection/protocol.hpp"
#include "postgres/connection/sql_text.hpp"

namespace copool::detail {

/// Keeps one server session for a call that has no transaction, behind a pooler.
///
/// A pooler in transaction mode takes the session away whenever it is idle, with all that the call
/// has set in it. So an empty transaction stays open between the call's statements, and each
/// statement's round trip commits it and opens the next.
class SessionPin {
 public:
  /// `setup` is the commands that give the call its settings.
  /// `transaction_mode`: the pool is set up for a pooler in that mode.
  SessionPin(std::string setup, bool has_settings, bool transaction_mode)
      : setup_(std::move(setup)),
        has_settings_(has_settings),
        transaction_mode_(transaction_mode) {}

  /// Whether another client would get settings of this call's if the session went idle.
  bool would_leak_settings() const noexcept { return has_settings_ && transaction_mode_; }

  /// Whether the open transaction is this one's, and not the closure's.
  bool is_holding() const noexcept { return holding_; }

  /// Takes a session if there is none, and makes it ready for a statement after a failed one.
  Result<void> restore(PgProtocol& protocol);
  /// Adds the commands that keep the session through `request`.
  void wrap(PgProtocol::Request& request, StatementKind kind, const PgProtocol& protocol);
  /// The same for a COPY: what follows it in its message.
  std::string_view after_copy() const noexcept {
    return holding_ ? ";SET CONSTRAINTS ALL IMMEDIATE;COMMIT AND CHAIN" : "";
  }
  /// Lets the session go idle, as the user of the native handle expects. It is the last call.
  Result<void> release(PgProtocol& protocol);

 private:
  std::string setup_;
  bool has_settings_;
  bool transaction_mode_;
  /// An earlier statement may have left a lock, a table or a setting in a shared session.
  bool may_have_state_ = false;
  bool holding_ = false;
};

}  // namespace copool::detail
