#pragma once

#include "core/thread/fork.hpp"
#include "sqlite/connection/in_place_budget.hpp"
#include "sqlite/connection/mistakes.hpp"
#include "sqlite/connection/open_files.hpp"
#include "sqlite/connection/shortcuts.hpp"
#include "sqlite/connection/statement.hpp"
#include "sqlite/connection/table_tracker.hpp"
#include "sqlite/connection/transaction_control.hpp"
#include "sqlite/files/errors.hpp"

#include <copool/core/call_options.hpp>
#include <copool/sqlite/connection.hpp>

#include <filesystem>
#include <functional>
#include <optional>
#include <utility>

namespace copool::detail {

/// How to open a connection.
struct OpenParameters {
  /// Absolute, so that SQLite never takes it for a URI.
  std::filesystem::path file;
  int flags = SQLITE_OPEN_READWRITE;
  std::string vfs = {};
  /// URI parameters, such as "nolock=1".
  std::string query = {};
  Duration busy_timeout = Duration::zero();
  /// Whether, as the last connection, it moves the WAL into the file and deletes it.
  bool checkpoints_at_close = true;
};

/// One SQLite connection, with the hooks that keep a closure from affecting later callers. One
/// thread uses it at a time.
///
/// session.cpp has the hooks and the start and end of a closure, session_statements.cpp runs the
/// user's statements, and session_errors.cpp interprets failures.
class Session {
 public:
  /// Called after each commit to a WAL, with the schema's name and the frames that its WAL holds.
  using WalHook = std::function<void(const char* schema, int frames)>;
  /// Shown each statement of the user's before it runs. `usage` is null when the native handle is
  /// taken, after which not every statement is seen. A throw fails the statement.
  using StatementObserver = std::function<void(std::string_view sql, const Usage* usage)>;

  explicit Session(const OpenParameters& target);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  /// Closes the file, even if a closure leaked a statement.
  ~Session();

  static Session& of(Connection& db) noexcept { return db.session_; }
  sqlite3* handle() const noexcept { return db_; }
  Connection& sql() noexcept { return connection_; }
  StatementCache& statements() noexcept { return statements_; }
  TransactionControl& transaction() noexcept { return transaction_; }
  TableTracker& tables() noexcept { return tables_; }
  Shortcuts& shortcuts() noexcept { return shortcuts_; }
  /// Exposes the connection to the user's code. Its hooks and state are then checked again.
  sqlite3* native_handle() noexcept;

  /// Statements and lock waits end when `stop` is requested. Null for none.
  void set_stop_flag(const StopFlag* stop) noexcept { stop_ = stop; }
  const StopFlag* stop_flag() const noexcept { return stop_; }
  void set_busy_timeout(Duration timeout) noexcept { busy_timeout_ = timeout; }
  void set_wal_hook(WalHook hook);
  void observe_statements(StatementObserver observer) noexcept { observer_ = std::move(observer); }
  const Inspector& inspector() const noexcept { return inspector_; }
  MistakeChecks& mistakes() noexcept { return mistakes_; }
  /// On a reader there is nothing to roll back, and so nothing to warn of.
  bool rejects_own_error() const { return !authorizer_.read_only && mistakes_.rejects_own_error(); }

  /// Counts the next closure's statements in `table`, and holds them to `scan_limit`.
  void start_watching(StatementTable& table, std::source_location where,
                      std::optional<std::uint64_t> scan_limit) noexcept {
    watch_.begin(table, where);
    scan_limit_ = scan_limit;
  }
  void stop_watching() noexcept {
    watch_.end();
    scan_limit_.reset();
  }
  StatementWatch& watch() noexcept { return watch_; }
  const std::optional<std::uint64_t>& scan_limit() const noexcept { return scan_limit_; }
  /// Fails a statement that has passed that limit.
  void refuse_scan(sqlite3_stmt* statement, std::string_view sql);

  /// Makes the next closure fail with `must_run_again()` if SQLite would prepare its statement.
  /// With a `budget` it runs in place, and any failure of SQLite's has that error.
  void restrict_next_closure(InPlaceBudget* budget) noexcept {
    authorizer_.frozen = true;
    budget_ = budget;
  }
  bool runs_in_place() const noexcept { return budget_ != nullptr; }

  /// Runs the user's code, and cleans up after it. A fatal error is returned in place of the
  /// result of `work`, even if `work` caught it.
  template <class F>
  Result<void> run_closure(SqlSource source, const Caller& caller, F&& work) noexcept {
    enter(source, caller);
    Result<void> result;
    try {
      result = invoke_closure(work, connection_);
      if (result && (authorizer_.saw_control || handle_exposed_)) check_closure();
    } catch (...) {
      result = std::unexpected(current_error(source == SqlSource::Setup ? "it" : "the closure"));
    }
    leave(result);
    return result;
  }

  /// The two halves of `run_closure`, for a stream, whose one statement outlasts any function.
  void enter(SqlSource source, const Caller& caller) noexcept;
  void leave(Result<void>& result) noexcept;

  CursorHandle start(std::string_view sql, std::span<const Param> params, bool lazy);
  /// Throws if the call has been stopped, or can no longer succeed.
  void check_may_run();
  /// Whether a statement that has just run needs none of the checks of `first_step` to run again.
  bool can_repeat(const Usage& usage) const noexcept {
    return !usage.is_control && !usage.writes.all && !observer_ &&
           !mistakes_.has_ignored_foreign_keys();
  }
  /// `usage` is the statement's own, and grows if SQLite prepares it again.
  int step(sqlite3_stmt* statement, Usage& usage) {
    if (authorizer_.read_only) return sqlite3_step(statement);
    Usage* const outer = std::exchange(authorizer_.usage, &usage);
    const int code = sqlite3_step(statement);
    authorizer_.usage = outer;
    tables_.note_writes(usage.writes);
    return code;
  }
  /// `step`, with the locks and checks that go with the start of a statement.
  int first_step(sqlite3_stmt* statement, Usage& usage, std::string_view sql);
  /// Resets a statement that may not have ended. It can still fail then, and the call with it.
  void abandon(sqlite3_stmt* statement) noexcept;
  void run_script(std::string_view sql);

  /// Records what `code` means for the call and the connection, and throws it.
  [[noreturn]] void fail(int code, std::string_view sql, std::span<const Param> params = {});

  /// Whether the last closure ran VACUUM.
  bool vacuumed() const noexcept { return authorizer_.activity.vacuumed; }
  /// False for a database in memory that has attached no file.
  bool has_files() const noexcept { return !open_files_.empty(); }
  bool handle_exposed() const noexcept { return handle_exposed_; }

  /// Whether the last closure met a failure after which its transaction must not commit.
  bool has_fatal_error() const noexcept { return fatal_error_.has_value(); }
  /// Whether the last closure left the transaction fit for another.
  bool shareable() const noexcept {
    return !must_replace() && !fatal_error_ && !handle_exposed_ && !authorizer_.saw_control;
  }
  /// Whether the connection must be replaced before another caller has it.
  bool must_replace() const noexcept { return authorizer_.altered || broken_; }
  /// The first damage, and the first failed sync, that this connection met.
  const std::optional<DbError>& damage() const noexcept { return damage_; }
  const std::optional<DbError>& failed_sync() const noexcept { return failed_sync_; }

 private:
  friend TransactionControl;

  void install_hooks() noexcept;
  bool stopping() const noexcept { return stop_ != nullptr && stop_->requested(); }
  /// Whether this is a child process, and the connection has the parent's file and locks.
  bool inherited() const noexcept { return fork_count() != forks_at_open_ && has_files(); }
  bool wait_for_lock(int attempts) noexcept;

  void check_closure();
  /// Undoes the settings that need no new connection.
  void restore_settings() noexcept;
  int step_with_foreign_keys_watched(sqlite3_stmt* statement, Usage& usage, std::string_view sql);
  /// `sql` is the ATTACH, with its arguments.
  void check_attached(std::string_view sql);
  /// A statement for `sql` from the cache, or a new one. It counts as running.
  Statement& take_statement(std::string_view sql);
  std::unique_ptr<Statement> prepare_whole(std::string_view sql);
  /// Prepares the first statement of `sql`, and leaves the rest there. With `whole`, it is meant to
  /// be cached under that text.
  std::unique_ptr<Statement> prepare(std::string_view& sql, std::string_view whole = {});
  std::string explain(int code, std::string_view sql, std::span<const Param> params);
  DbError record(int code, std::string_view sql, std::span<const Param> params = {});
  void record_native_error();
  void reset_native_statements() noexcept;

  const OpenParameters target_;
  const std::uint64_t forks_at_open_ = fork_count();
  OpenFiles open_files_;
  sqlite3* db_ = nullptr;
  Connection connection_{*this};
  const StopFlag* stop_ = nullptr;
  Authorizer authorizer_;
  const Inspector inspector_{authorizer_};
  MistakeChecks mistakes_{authorizer_, inspector_};
  StatementCache statements_;
  TransactionControl transaction_{*this};
  TableTracker tables_;
  Shortcuts shortcuts_{*this};
  StatementWatch watch_;
  std::optional<std::uint64_t> scan_limit_;
  InPlaceBudget* budget_ = nullptr;

  bool handle_exposed_ = false;
  bool broken_ = false;
  /// Why the running closure can no longer succeed.
  std::optional<DbError> fatal_error_;
  /// The pool's transaction ended under the running closure.
  bool rolled_back_ = false;
  /// A failure that the closure could not be told of.
  std::optional<DbError> unreported_;
  std::optional<DbError> damage_;
  std::optional<DbError> failed_sync_;

  Duration busy_timeout_;
  std::chrono::steady_clock::time_point busy_since_;
  WalHook wal_hook_;
  StatementObserver observer_;
};

}  // namespace copool::detail
