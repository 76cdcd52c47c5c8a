#pragma once

#include "core/strictness.hpp"
#include "sqlite/failure.hpp"
#include "sqlite/policy.hpp"
#include "sqlite/statement.hpp"

#include <copool/core/call_options.hpp>
#include <copool/sqlite/connection.hpp>

#include <array>
#include <filesystem>
#include <functional>
#include <optional>
#include <utility>

namespace copool::detail {

/// How to open a connection.
struct Target {
  /// Absolute, so that SQLite never takes it for a URI.
  std::filesystem::path file;
  int flags = SQLITE_OPEN_READWRITE;
  std::string vfs = {};
  /// URI parameters, such as "nolock=1".
  std::string query = {};
  Duration busy_timeout = Duration::zero();
};

/// The pool's own statements, kept apart from the cache so that no closure can reach them.
enum class Control : std::uint8_t {
  Begin,
  BeginImmediate,
  Commit,
  Rollback,
  Savepoint,
  Release,
  RollbackTo,
  Pin,
};

/// One SQLite connection, with the hooks that keep closures honest. One thread uses it at a time.
class Session {
 public:
  /// Called after each commit to a WAL, with the schema's name and the frames that its WAL holds.
  using WalHook = std::function<void(const char* schema, int frames)>;

  explicit Session(const Target& target);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  /// Closes the file, even if a closure leaked a statement.
  ~Session();

  static Session& of(Connection& db) noexcept { return db.session_; }
  sqlite3* handle() const noexcept { return db_; }
  Connection& sql() noexcept { return connection_; }
  StatementCache& statements() noexcept { return statements_; }
  /// Gives the connection to the user's code, after which nothing about it is taken on trust.
  sqlite3* lend() noexcept;

  /// Statements and lock waits end when `stop` is requested. Null for none.
  void obey(const StopFlag* stop) noexcept { stop_ = stop; }
  void set_busy_timeout(Duration timeout) noexcept { busy_timeout_ = timeout; }
  void set_wal_hook(WalHook hook);
  /// Needed before any of the user's code runs.
  void set_strictness(const Strictness& strictness) noexcept { strictness_ = &strictness; }
  /// On a reader there is nothing to roll back, and so nothing to warn of.
  bool rejects_own_error() const {
    return !policy_.read_only && strictness_->rejects_own_error(caller_);
  }

  /// Runs the user's code, and cleans up after it. An error that dooms the call wins over what
  /// `work` gives, even if `work` swallowed it.
  template <class F>
  Result<void> interact(Trust trust, const Caller& caller, F&& work) noexcept {
    enter(trust, caller);
    Result<void> result;
    try {
      result = invoke_closure(work, connection_);
    } catch (...) {
      result = std::unexpected(current_error(trust == Trust::Setup ? "it" : "the closure"));
    }
    leave(result);
    return result;
  }

  CursorHandle start(std::string_view sql, std::span<const Param> params, bool copy);
  /// `writes` is the statement's own, and grows if SQLite prepares it again.
  int step(sqlite3_stmt* statement, Footprint& writes) {
    if (policy_.read_only) return sqlite3_step(statement);
    Footprint* const outer = std::exchange(policy_.writes, &writes);
    const int code = sqlite3_step(statement);
    policy_.writes = outer;
    if (tracking_) written_.add(writes);
    return code;
  }
  /// Resets a statement that may not have ended. It can still fail then, and the call with it.
  void abandon(sqlite3_stmt* statement) noexcept;
  void run_script(std::string_view sql);
  void run(Control control);
  /// Has the next COMMIT keep the WAL's read lock, which spares a write that follows at once four
  /// of its six system calls for locks. It lasts until `unpin`, `begin_write` or `rollback`.
  void pin() { run(Control::Pin); }
  void unpin() noexcept;
  bool pinned() const noexcept { return pinned_; }
  void begin_write();
  /// Ends any transaction, and cannot be stopped. If it fails, the session is spent.
  void rollback() noexcept;
  /// Undoes the innermost savepoint. If that fails, the call is doomed.
  void rollback_savepoint() noexcept;

  /// Records what `code` means for the call and the connection, and throws it.
  [[noreturn]] void fail(int code, std::string_view sql, std::span<const Param> params = {});

  /// Whether the next closures note the tables that they write. If not, they count as writing all.
  void track_writes(bool on) noexcept { tracking_ = on; }
  /// Counts the last closure's writes as part of the transaction.
  void keep_writes() { kept_.add(written_); }
  /// The tables written by the transaction, or since this was last called.
  Footprint take_writes() noexcept { return std::exchange(kept_, {}); }
  /// Whether the last closure, outside the pool's transaction, committed anything.
  bool committed() const noexcept { return committed_; }
  /// Has `texts`, if not null, get each statement that is run.
  void record_sql(std::set<std::string>* texts) noexcept { recorded_ = texts; }
  bool lent() const noexcept { return lent_; }

  bool in_transaction() const noexcept { return sqlite3_get_autocommit(db_) == 0; }
  /// Whether the last closure met a failure after which its transaction must not commit.
  bool doomed() const noexcept { return doom_.has_value(); }
  /// Whether the last closure left the transaction fit for another.
  bool shareable() const noexcept { return !spent() && !doom_ && !lent_ && !policy_.saw_control; }
  /// Whether the connection must be replaced before another caller has it.
  bool spent() const noexcept { return policy_.altered || broken_; }
  /// The first damage, and the first failed sync, that this connection met.
  const std::optional<DbError>& damage() const noexcept { return damage_; }
  const std::optional<DbError>& failed_sync() const noexcept { return failed_sync_; }

 private:
  void install_hooks() noexcept;
  bool stopping() const noexcept { return stop_ != nullptr && stop_->requested(); }
  bool wait_for_lock(int attempts) noexcept;

  void enter(Trust trust, const Caller& caller) noexcept;
  void leave(Result<void>& result) noexcept;
  void check_may_run();
  /// Prepares the first statement of `sql`, and leaves the rest there. With `whole`, it is meant to
  /// be cached under that text.
  std::unique_ptr<Statement> prepare(std::string_view& sql, std::string_view whole = {});
  DbError record(int code, std::string_view sql, std::span<const Param> params = {});
  void record_native_error();
  void reset_native_statements() noexcept;

  sqlite3* db_ = nullptr;
  Connection connection_{*this};
  const StopFlag* stop_ = nullptr;
  const Strictness* strictness_ = nullptr;
  Caller caller_;
  Policy policy_;
  StatementCache statements_;
  std::array<Prepared, 8> controls_;

  bool pinned_ = false;
  bool lent_ = false;
  bool broken_ = false;
  /// Why the running closure can no longer succeed.
  std::optional<DbError> doom_;
  /// The pool's transaction ended under the running closure.
  bool rolled_back_ = false;
  /// A failure that the closure could not be told of.
  std::optional<DbError> unreported_;
  std::optional<DbError> damage_;
  std::optional<DbError> failed_sync_;

  bool tracking_ = false;
  bool committed_ = false;
  Footprint written_;
  Footprint kept_;
  std::set<std::string>* recorded_ = nullptr;

  const std::string file_;
  Duration busy_timeout_;
  std::chrono::steady_clock::time_point busy_since_;
  WalHook wal_hook_;
};

}  // namespace copool::detail
