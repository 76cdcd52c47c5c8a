#pragma once

#include "postgres/connection/libpq.hpp"

#include <copool/core/call_options.hpp>

#include <string>
#include <vector>

namespace copool::detail {

/// The SQL that gives a call its settings, and that clears what the call leaves in the session.
///
/// Behind a pooler the session is a call's own only while a transaction is open. So settings are
/// made anew for each call, and the clean-up shares a message with the COMMIT or ROLLBACK.
class PgSessionState {
 public:
  /// What a call may have left behind.
  enum class LeftoverState : std::uint8_t {
    OfRead,      ///< A read-only transaction that was rolled back.
    OfRollback,  ///< Any other that was.
    Anything,
  };

  PgSessionState(PGconn* connection, bool behind_pooler, bool serializable_by_default);

  /// Makes a setting hold on every later call. Throws `SqlError` if the value is malformed.
  void set(std::string_view name, std::string_view value);
  bool has_settings() const noexcept { return has_settings_; }
  /// `name` is in lower case.
  bool sets(std::string_view name) const noexcept;

  /// What a new connection runs once. It may be empty.
  std::string initial() const { return behind_pooler_ ? "" : baseline_; }
  /// Appends the commands that begin a call's transaction. None of them takes a snapshot.
  void begin(std::vector<const char*>& commands, bool writes,
             std::optional<PgIsolation> isolation) const;
  /// The commands that end a read whose statement has succeeded, and clean up after it. A pooler
  /// cannot pass the session on before the last of them.
  static std::vector<const char*> end_read();
  /// The commands that prepare a call without a transaction, each with a semicolon after it.
  std::string without_transaction(bool writes, std::optional<PgIsolation> isolation) const;

  /// The commands that end a write that has succeeded.
  std::string commit_and_clean_up() const;
  /// Ask for it before the transaction ends, and run it afterwards.
  std::string clean_up(LeftoverState leftover) const;
  /// False if the session has another user than at first, which a deferred trigger can bring about
  /// too late for `clean_up`.
  bool has_first_user() const noexcept;

 private:
  struct Setting {
    std::string name;
    /// `"name" = 'value'`
    std::string assignment;
    std::string set_local;
    /// For a default of transactions, which is too late for the one that has begun.
    std::string set_transaction;
  };

  std::string literal(std::string_view value) const;
  std::string resets(LeftoverState leftover) const;

  PGconn* const connection_;
  const bool behind_pooler_;
  const bool serializable_by_default_;
  const std::string first_user_;
  /// Restores what `RESET ALL` must not take away.
  std::string baseline_;
  std::vector<Setting> settings_;
  bool has_settings_ = false;
};

}  // namespace copool::detail
