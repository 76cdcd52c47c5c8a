#pragma once

#include "postgres/connection/connect.hpp"
#include "postgres/connection/cursor.hpp"
#include "postgres/connection/interrupter.hpp"
#include "postgres/connection/session_pin.hpp"
#include "postgres/connection/session_state.hpp"

#include <copool/postgres/connection.hpp>

#include <functional>

namespace copool::detail {

/// The inside of a `PgConnection`: it runs one call at a time in a transaction, and decides how
/// that ends. One thread uses it at a time; only the interrupter is for others. Its calls block,
/// unless they say otherwise.
class PgSession {
 public:
  struct Call {
    bool writes = false;
    bool transactional = false;
    std::optional<PgIsolation> isolation = std::nullopt;
    StopFlag* stop = nullptr;
    Caller caller = {};
    /// If set, it is shown each statement before that is sent.
    std::function<void(const PgProtocol::Request&)> observer = nullptr;
    /// Its statements count in the pool's statistics.
    bool counted = false;
  };
  /// What a call that is taken forward without blocking needs next.
  enum class Needs : std::uint8_t {
    Input,    ///< `advance`, once the socket can be read.
    Thread,   ///< `resume`, on a thread that may block.
    Nothing,  ///< `resume`, which will not block.
  };
  using Closure = std::function<Result<void>(PgConnection&)>;

  PgSession(PgEndpoint endpoint, const PgTarget& target);

  /// Runs `closure`, commits or rolls back, and leaves the connection clean or broken. If the call
  /// was stopped, the error is `Cancelled`.
  Result<void> run(Call call, const Closure& closure);
  /// The two halves of `run`, for a stream, whose one statement outlasts any function.
  void begin(Call call);
  Result<void> end(Result<void> outcome);

  // session_nonblocking.cpp: a call of one statement, without blocking.
  bool can_send_ahead(const Call& call, std::string_view sql, Params params) const noexcept;
  /// After `begin`, sends the one statement that the closure will run.
  Needs send_ahead(std::string_view sql, Params params) noexcept;
  /// Reads what has arrived, and runs the closure once its results are all there.
  Needs advance(const Closure& closure) noexcept;
  /// Does what is left of `run`.
  Result<void> resume(const Closure& closure);

  /// Makes the settings that copool itself relies on. Call it once, before `run`.
  Result<void> initialise();

  PgSessionState& state() noexcept { return state_; }
  Interrupter& interrupter() noexcept { return interrupter_; }
  StatementWatch& watch() noexcept { return watch_; }
  bool is_sending_rows() const noexcept { return protocol_.status() == PQTRANS_ACTIVE; }
  bool is_broken() const noexcept { return protocol_.status() != PQTRANS_IDLE; }
  bool reusable() const noexcept {
    return (is_replica_ || context_->primary_version == primary_version_) && !is_broken() &&
           !interrupter_.has_input();
  }
  /// Whether the last call ended by `commit_timeout`.
  bool commit_timed_out() const noexcept { return commit_timed_out_; }

  // For the closure, through `PgConnection`. Failures throw `SqlError`.
  CursorHandle start(PgProtocol::Request request);
  void execute(std::string_view sql) { start({.sql = sql})->finish(); }
  void execute_script(std::string_view script);
  std::int64_t execute_many(std::string_view sql, const RowSource& rows);
  std::int64_t copy_in(std::string_view table, const std::vector<std::string>& columns,
                       const RowSource& rows);
  PGconn* expose();
  void begin_savepoint();
  void release_savepoint();
  void rollback_savepoint() noexcept;
  bool rejects_own_error() const {
    return now_.call.writes && context_->strictness.rejects_own_error(now_.call.caller);
  }

  // For cursors.
  Result<PgResult> receive();
  void report_mistake(std::string_view problem, std::string_view sql) const {
    context_->strictness.report(problem, sql, now_.call.caller);
  }
  /// False for an encoding in which the second byte of a character can be a backslash.
  bool has_ascii_safe_encoding() const noexcept {
    return pg_valid_server_encoding_id(PQclientEncoding(protocol_.connection())) != 0;
  }
  /// Destroys the cursor. `unreported` is an error that the closure never saw.
  void close(PgCursor& cursor, std::optional<DbError> unreported) noexcept;

 private:
  enum class Ending : std::uint8_t { Undecided, None, Commit, CleanUp };

  /// What is known of the call that is running.
  struct Progress {
    Call call;
    /// Set once the closure has ended.
    std::optional<Result<void>> outcome = std::nullopt;
    /// What has been sent to end the call.
    Ending ending = Ending::Undecided;
    /// When `send_ahead` sent the closure's statement.
    std::optional<TimePoint> sent_ahead_at = std::nullopt;
    /// The statement's own round trip also ends the call, unless something in it fails.
    bool ends_with_statement = false;
    /// Something has been sent, so the transaction has begun.
    bool began = false;
    bool has_snapshot = false;
    /// A statement may have sent a notification, which even a read-only transaction can commit.
    bool notifies = false;
    /// The method whose range is being read. The range's code must not use the connection.
    std::string_view reading_rows_for = {};
    /// The server may have committed some of the call without our hearing of it.
    bool outcome_unknown = false;
    /// A statement failed because its transaction was read-only.
    bool met_read_only = false;
    /// The last statement that failed by a fault of its own.
    std::optional<DbError> failure = std::nullopt;
    /// Fails the call, whatever the closure returns.
    std::optional<DbError> fatal_error = std::nullopt;
    /// For each open savepoint, whether it is a whole transaction, there being none around it.
    std::vector<bool> savepoints = {};
    std::optional<SessionPin> pin = std::nullopt;
  };

  // session.cpp: how a call begins and ends.
  /// The protocol's status, in which a pin's transaction does not count.
  PGTransactionStatusType status() const noexcept;
  /// Why the call cannot go on, if it cannot.
  std::optional<DbError> blocking_error();
  DbError aborted() const;
  /// Returns the call's `outcome`, which it sets.
  Result<void>& run_closure(const Closure& closure);
  /// Decides how the call ends, which may change `outcome`, and sends the commands for that.
  Ending send_ending(Result<void>& outcome);
  /// A rollback is cheaper to clean up after. But it would drop a NOTIFY, and the server keeps a
  /// serializable read consistent with later writes only if it commits.
  bool must_commit_read() const noexcept {
    return now_.notifies || protocol_.exposed() || now_.call.isolation == PgIsolation::Serializable;
  }
  void send_commit();
  Result<void> receive_commit();
  /// Closing the connection is not enough: the server does not notice that while it waits for a
  /// standby, and would keep the session and its locks for ever.
  void cancel_commit();
  void send_clean_up(bool commit_read);
  /// Gives up a connection to a primary that has turned out to be read-only.
  void check_role();

  // session_statements.cpp: the closure's steps.
  /// Gets the connection ready for the closure's next step, or throws the reason that it has none.
  void prepare_next_step();
  void check(Params params, std::span<const std::size_t> used, std::string_view sql) const;
  bool has_backslash_escapes();
  /// Checks the arguments, and converts them for libpq.
  PgArguments arguments_for(std::string_view sql, Params params);
  void check_all_used(const PgArguments& arguments, std::string_view sql);
  void send(PgProtocol::Request& request);
  void enter_transaction(PgProtocol::Request& request, StatementKind kind);
  void prepare_without_transaction();
  /// `count` is the number of rows that have been sent.
  std::int64_t send_rows(std::string_view sql, const RowSource& rows, std::int64_t& count);
  std::int64_t copy_rows(const std::string& sql, const RowSource& rows);
  /// Notes how a statement ended.
  void review(const Result<PgResult>& last);

  const std::shared_ptr<PgPoolContext> context_;
  const bool is_replica_;
  const bool behind_pooler_;
  const bool began_read_only_;
  const std::uint64_t primary_version_;
  bool commit_timed_out_ = false;
  PgProtocol protocol_;
  Interrupter interrupter_;
  PgSessionState state_;
  Progress now_;
  StatementWatch watch_;
  std::list<PgCursor> cursors_;
  PgConnection connection_{*this};
};

}  // namespace copool::detail
