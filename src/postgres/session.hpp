#pragma once

#include "core/strictness.hpp"
#include "postgres/cursor.hpp"
#include "postgres/interrupter.hpp"
#include "postgres/wire.hpp"

#include <copool/core/detail/stop.hpp>
#include <copool/postgres/connection.hpp>

#include <functional>

namespace copool::detail {

/// The inside of a `PgConnection`: it runs one call at a time in a transaction, and decides how
/// that ends. Its calls block, on the connection's thread; only the interrupter is for others.
class PgSession {
 public:
  struct Call {
    bool writes = false;
    bool transactional = false;
    StopFlag* stop = nullptr;
    const Strictness* strictness = nullptr;
    Caller caller = {};
  };

  PgSession(PgHandle connection, std::shared_ptr<SchemaVersion> schema)
      : wire_(std::move(connection), std::move(schema)), interrupter_(wire_.connection()) {}

  /// Runs `closure`, commits or rolls back, and leaves the connection clean or broken. If the call
  /// was stopped, the error is `Cancelled`.
  Result<void> run(Call call, const std::function<Result<void>(PgConnection&)>& closure);

  Interrupter& interrupter() noexcept { return interrupter_; }
  bool reusable() const noexcept {
    return wire_.status() == PQTRANS_IDLE && !interrupter_.disturbed();
  }

  // For the closure, by way of `PgConnection`. Failures throw `SqlError`.
  CursorHandle start(Wire::Request request);
  void execute(std::string_view sql) { start({.sql = sql})->finish(); }
  PGconn* expose();
  void begin_savepoint();
  void release_savepoint();
  void rollback_savepoint() noexcept;
  bool rejects_own_error() const {
    return now_.call.writes && now_.call.strictness->rejects_own_error(now_.call.caller);
  }

  // For cursors.
  Result<PgResult> receive();
  /// Destroys the cursor. `unreported` is an error that the closure never saw.
  void close(PgCursor& cursor, std::optional<DbError> unreported) noexcept;

 private:
  /// What is known of the call that is running.
  struct Progress {
    Call call;
    /// Something has been sent, so the transaction has begun.
    bool began = false;
    /// The server may have committed some of the call without our hearing of it.
    bool in_doubt = false;
    /// The last statement that failed by a fault of its own.
    std::optional<DbError> failure = std::nullopt;
    /// Fails the call, whatever the closure returns.
    std::optional<DbError> doom = std::nullopt;
    /// For each open savepoint, whether it is a whole transaction, there being none around it.
    std::vector<bool> savepoints = {};
  };

  /// Gets the connection ready for the closure's next step, or throws the reason that it has none.
  void make_way();
  /// Why the call cannot go on, if it cannot.
  std::optional<DbError> obstacle();
  DbError aborted() const;
  Result<void> finish(Result<void> outcome);

  Wire wire_;
  Interrupter interrupter_;
  Progress now_;
  std::list<PgCursor> cursors_;
  PgConnection connection_{*this};
};

}  // namespace copool::detail
