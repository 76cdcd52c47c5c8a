#include "sqlite/session.hpp"

#include "sqlite/sql_text.hpp"

#include <algorithm>
#include <boost/locale/utf.hpp>
#include <limits>
#include <thread>
#include <utility>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;

constexpr std::array<std::string_view, 8> control_sql{"BEGIN",
                                                      "BEGIN IMMEDIATE",
                                                      "COMMIT",
                                                      "ROLLBACK",
                                                      "SAVEPOINT _copool",
                                                      "RELEASE _copool",
                                                      "ROLLBACK TO _copool",
                                                      "PRAGMA main.user_version"};

Session& session_of(void* self) { return *static_cast<Session*>(self); }

std::string to_uri(const Target& target) {
  std::string uri = "file://";
  for (const char c : target.file.native()) {
    uri += c == '/' ? "/" : fmt::format("%{:02X}", static_cast<unsigned char>(c));
  }
  return uri + '?' + target.query;
}

/// After these, SQLite may or may not have rolled back, so the call fails in either case.
bool dooms_call(int code) {
  const int kind = primary(code);
  return kind == SQLITE_FULL || kind == SQLITE_IOERR || kind == SQLITE_NOMEM ||
         kind == SQLITE_INTERRUPT || is_damage(code);
}

void check_text(std::string_view sql) {
  if (sql.starts_with("\xFF\xFE") || sql.starts_with("\xFE\xFF")) {
    raise(DbError::Sql, "the SQL text is UTF-16: save it as UTF-8");
  }
  if (const std::size_t at = sql.find('\0'); at != std::string_view::npos) {
    raise(DbError::Sql,
          "the SQL text has a NUL at byte {}: it must be UTF-8, with such data in "
          "parameters",
          at);
  }
  // SQLite would store a literal in another encoding as it is, for every later reader to trip on.
  namespace utf = boost::locale::utf;
  for (auto at = sql.begin(); at != sql.end();) {
    const auto start = at;
    if (!utf::is_valid_codepoint(utf::utf_traits<char>::decode(at, sql.end()))) {
      raise(DbError::Sql, "line {} of the SQL text is not UTF-8: save it as UTF-8",
            1 + std::count(sql.begin(), start, '\n'));
    }
  }
  if (!std::in_range<int>(sql.size())) raise(DbError::Sql, "the SQL text is too long");
}

DbError lost_transaction() {
  return {DbError::Sql, "the transaction was rolled back while the closure was running"};
}

}  // namespace

Session::Session(const Target& target) : file_(target.file), busy_timeout_(target.busy_timeout) {
  const bool uri = !target.query.empty();
  const int flags = target.flags | SQLITE_OPEN_NOMUTEX | SQLITE_OPEN_PRIVATECACHE |
                    SQLITE_OPEN_EXRESCODE | (uri ? SQLITE_OPEN_URI : 0);
  const int code = sqlite3_open_v2(uri ? to_uri(target).c_str() : file_.c_str(), &db_, flags,
                                   target.vfs.empty() ? nullptr : target.vfs.c_str());
  if (code != SQLITE_OK) {
    DbError error = record(code, {});
    sqlite3_close(db_);
    throw SqlError(std::move(error));
  }
  policy_.read_only = (target.flags & SQLITE_OPEN_READONLY) != 0;
  install_hooks();
}

Session::~Session() {
  stop_ = nullptr;
  statements_.clear();
  controls_ = {};
  // The first try also disconnects virtual tables, so only leaked statements are left after it.
  if (sqlite3_close(db_) == SQLITE_OK) return;
  while (sqlite3_stmt* leaked = sqlite3_next_stmt(db_, nullptr)) sqlite3_finalize(leaked);
  sqlite3_close_v2(db_);
}

void Session::install_hooks() noexcept {
  // Setting the authorizer expires every statement, so it is set only if it is missing. Ours
  // leaves a mark when it is shown a BEGIN.
  const Policy before = std::exchange(policy_, {});
  sqlite3_stmt* probe = nullptr;
  sqlite3_prepare_v2(db_, "BEGIN", -1, &probe, nullptr);
  sqlite3_finalize(probe);
  if (!std::exchange(policy_, before).saw_control) {
    policy_.altered |= policy_.trust >= Trust::Loose;
    sqlite3_set_authorizer(
        db_,
        [](void* self, int action, const char* first, const char* second, const char* schema,
           const char*) {
          return session_of(self).policy_.authorize(action, first, second, schema);
        },
        this);
  }

  sqlite3_busy_handler(
      db_, [](void* self, int attempts) -> int { return session_of(self).wait_for_lock(attempts); },
      this);
  sqlite3_progress_handler(
      db_, 1000, [](void* self) -> int { return session_of(self).stopping(); }, this);
  // While a closure runs in the pool's transaction, any commit is one that slipped past.
  sqlite3_commit_hook(
      db_,
      [](void* self) -> int {
        Session& session = session_of(self);
        session.committed_ = true;
        return session.policy_.trust >= Trust::Transaction;
      },
      this);
  sqlite3_rollback_hook(
      db_,
      [](void* self) {
        Session& session = session_of(self);
        session.rolled_back_ |= session.policy_.trust >= Trust::Transaction;
      },
      this);
  if (wal_hook_) set_wal_hook(std::move(wal_hook_));
}

void Session::set_wal_hook(WalHook hook) {
  wal_hook_ = std::move(hook);
  sqlite3_wal_hook(
      db_,
      [](void* self, sqlite3*, const char* schema, int frames) {
        session_of(self).wal_hook_(schema, frames);
        return SQLITE_OK;
      },
      this);
}

bool Session::wait_for_lock(int attempts) noexcept {
  const auto now = std::chrono::steady_clock::now();
  if (attempts == 0) busy_since_ = now;
  if (stopping() || now - busy_since_ >= busy_timeout_) return false;
  // Short naps, so that a cancellation is seen soon and a busy rival does not starve us.
  std::this_thread::sleep_for(50us * (1 << std::min(attempts, 5)));
  return true;
}

sqlite3* Session::lend() noexcept {
  lent_ = true;
  written_.all = true;
  return db_;
}

void Session::enter(Trust trust) noexcept {
  policy_.trust = trust;
  policy_.saw_control = false;
  lent_ = false;
  rolled_back_ = false;
  doom_.reset();
  unreported_.reset();
  committed_ = false;
  written_.tables.clear();
  written_.all = !tracking_;
  sqlite3_set_last_insert_rowid(db_, 0);
}

void Session::leave(Result<void>& result) noexcept {
  if (lent_) record_native_error();
  statements_.revoke_running();
  if (lent_) {
    reset_native_statements();
    install_hooks();
  }

  if (result && unreported_) result = std::unexpected(*unreported_);
  const Trust trust = std::exchange(policy_.trust, Trust::Pool);
  if (trust >= Trust::Transaction) {
    if (!doom_ && (rolled_back_ || !in_transaction())) {
      doom_ = result ? lost_transaction() : result.error();
    }
  } else if (in_transaction()) {
    rollback();
    if (result) {
      result = std::unexpected(DbError(
          DbError::Interact, "the closure left its transaction open, so it was rolled back"));
    }
  }
  // Outside the pool's transaction a closure may recover from anything but damage.
  if (doom_ && (trust >= Trust::Transaction || damage_)) {
    result = std::unexpected(damage_ ? *damage_ : *doom_);
  }
}

void Session::record_native_error() {
  const int code = sqlite3_extended_errcode(db_);
  const bool failed = code != SQLITE_OK && code != SQLITE_ROW && code != SQLITE_DONE;
  if (failed && (dooms_call(code) || rolled_back_)) record(code, {});
}

void Session::reset_native_statements() noexcept {
  // A reset can finalize a virtual table's own statements, so the walk starts again after each.
  // Those without SQL are blob handles, which a virtual table may hold until the commit.
  sqlite3_stmt* statement = nullptr;
  while ((statement = sqlite3_next_stmt(db_, statement)) != nullptr) {
    if (sqlite3_stmt_busy(statement) != 0 && sqlite3_sql(statement) != nullptr) {
      abandon(statement);
      statement = nullptr;
    }
  }
}

void Session::abandon(sqlite3_stmt* statement) noexcept {
  const bool writing = sqlite3_stmt_busy(statement) != 0 && sqlite3_stmt_readonly(statement) == 0;
  const int code = sqlite3_reset(statement);
  if (!writing || code == SQLITE_OK) return;
  DbError error = record(code, sqlite3_sql(statement));
  if (!unreported_) unreported_ = std::move(error);
}

void Session::check_may_run() {
  if (stopping()) throw SqlError(stop_error(stop_->reason()));
  if (policy_.trust < Trust::Transaction) return;
  if (lent_) record_native_error();
  if (!doom_ && rolled_back_) doom_ = lost_transaction();
  if (doom_) throw SqlError(*doom_);
}

std::unique_ptr<Statement> Session::prepare(std::string_view& sql, std::string_view whole) {
  Footprint writes;
  Footprint* const outer = std::exchange(policy_.writes, &writes);
  sqlite3_stmt* statement = nullptr;
  const char* rest = nullptr;
  // Each caller's text ends in a NUL. Counting it in spares SQLite a copy of the whole script.
  const int code =
      sqlite3_prepare_v3(db_, sql.data(), static_cast<int>(sql.size()) + 1,
                         whole.empty() ? 0 : SQLITE_PREPARE_PERSISTENT, &statement, &rest);
  policy_.writes = outer;
  Prepared prepared(statement);
  if (code != SQLITE_OK) fail(code, sql);
  const std::string_view first(sql.data(), rest);
  sql.remove_prefix(first.size());
  return std::make_unique<Statement>(*this, std::move(prepared), whole.empty() ? first : whole,
                                     std::move(writes));
}

CursorHandle Session::start(std::string_view sql, std::span<const Param> params, bool copy) {
  check_may_run();
  policy_.saw_attach = false;
  Statement* statement = statements_.take(sql);
  if (statement == nullptr) {
    check_text(sql);
    const std::string text(sql);
    std::string_view rest = skip_trivia(text);
    if (rest.empty()) raise(DbError::Sql, "the SQL text holds no statement{}", in_statement(sql));

    const bool saw_control = std::exchange(policy_.saw_control, false);
    std::unique_ptr<Statement> fresh = prepare(rest, sql);
    const bool keep = !policy_.saw_control;
    policy_.saw_control |= saw_control;
    if (!skip_trivia(rest).empty()) {
      raise(DbError::Sql, "a second statement follows the first: use execute_script{}",
            in_statement(sql));
    }
    statement = &statements_.adopt(std::move(fresh), keep);
  }
  CursorHandle cursor(*statement);
  if (recorded_ != nullptr) recorded_->emplace(sql);
  statement->bind(params, copy);
  return cursor;
}

void Session::run_script(std::string_view sql) {
  check_text(sql);
  const std::string script = with_plain_line_ends(sql);
  for (std::string_view rest = skip_trivia(script); !rest.empty(); rest = skip_trivia(rest)) {
    const std::string_view from = rest;
    try {
      check_may_run();
      policy_.saw_attach = false;
      const std::unique_ptr<Statement> statement = prepare(rest);
      if (recorded_ != nullptr) recorded_->emplace(statement->sql());
      statement->bind({}, /*copy=*/false);
      while (statement->next()) {
      }
    } catch (const SqlError& failure) {
      if (policy_.trust == Trust::Pool) throw;
      const auto line = 1 + std::count(script.data(), from.data(), '\n');
      throw SqlError(failure.error().with_context(fmt::format("line {} of the script", line)));
    }
  }
}

void Session::run(Control control) {
  const auto index = static_cast<std::size_t>(control);
  const bool undoes = control == Control::Rollback || control == Control::RollbackTo;
  if (!undoes) check_may_run();

  // The authorizer may be asked again at any step, and must know that this is the pool's own.
  const Trust trust = std::exchange(policy_.trust, Trust::Pool);
  const bool saw_control = policy_.saw_control;
  int code = SQLITE_OK;
  if (!controls_[index]) {
    sqlite3_stmt* statement = nullptr;
    code = sqlite3_prepare_v3(db_, control_sql[index].data(), -1, SQLITE_PREPARE_PERSISTENT,
                              &statement, nullptr);
    controls_[index].reset(statement);
  }
  if (code == SQLITE_OK) {
    code = sqlite3_step(controls_[index].get());
    // A statement that is left on its row keeps its read lock.
    if (code == SQLITE_ROW) {
      pinned_ = true;
    } else {
      sqlite3_reset(controls_[index].get());
    }
  }
  policy_.trust = trust;
  policy_.saw_control = saw_control;
  if (code != SQLITE_DONE && code != SQLITE_ROW) fail(code, control_sql[index]);
}

void Session::unpin() noexcept {
  if (std::exchange(pinned_, false)) {
    sqlite3_reset(controls_[static_cast<std::size_t>(Control::Pin)].get());
  }
}

void Session::begin_write() {
  if (pinned_) {
    // With a read lock held, SQLite neither waits for another writer nor catches up with one.
    const Result<void> begun = attempt([&] { run(Control::BeginImmediate); });
    unpin();
    if (begun) return;
  }
  run(Control::BeginImmediate);
}

void Session::rollback() noexcept {
  unpin();
  if (!kept_.empty()) kept_ = {};
  const StopFlag* const stop = std::exchange(stop_, nullptr);
  // A call is interrupted at most once, and that may land on the first try.
  for (int tries = 0; tries < 2 && in_transaction(); ++tries) {
    std::ignore = attempt([&] { run(Control::Rollback); });
  }
  // Something half-stepped on the native handle would pin the old snapshot for the next caller.
  if (sqlite3_txn_state(db_, nullptr) != SQLITE_TXN_NONE) reset_native_statements();
  broken_ |= in_transaction() || sqlite3_txn_state(db_, nullptr) != SQLITE_TXN_NONE;
  stop_ = stop;
}

void Session::rollback_savepoint() noexcept {
  if (!in_transaction()) return;
  const StopFlag* const stop = std::exchange(stop_, nullptr);
  const Result<void> undone = attempt([&] {
    run(Control::RollbackTo);
    run(Control::Release);
  });
  stop_ = stop;
  if (undone) return;
  // The work that should have gone must never commit, so all of it goes.
  if (!doom_) doom_ = undone.error();
  rollback();
}

DbError Session::record(int code, std::string_view sql, std::span<const Param> params) {
  std::string message =
      sqlite3_extended_errcode(db_) == code ? sqlite3_errmsg(db_) : sqlite3_errstr(code);
  const int kind = primary(code);
  if (kind == SQLITE_AUTH && !policy_.refusal.empty()) {
    message = std::exchange(policy_.refusal, {});
  } else if (code == SQLITE_READONLY_DBMOVED) {
    message = file_ + " was deleted or replaced while the pool had it open: reopen the pool";
  } else if (kind == SQLITE_ERROR) {
    message = redact(std::move(message), params);
  } else if (kind == SQLITE_IOERR || kind == SQLITE_CANTOPEN) {
    if (const int cause = sqlite3_system_errno(db_); cause != 0) {
      message += ": " + std::generic_category().message(cause);
    }
  }
  if (kind == SQLITE_BUSY || (dooms_call(code) && !policy_.saw_attach)) {
    message = file_ + ": " + message;
  }
  if (!sql.empty()) message += in_statement(sql);

  DbError error = sqlite_error(code, std::move(message));
  // A file that cannot be attached says nothing about this one.
  if (is_damage(code) && policy_.saw_attach) return error.with_kind(DbError::Sql);
  if (is_damage(code) && !damage_) damage_ = error;
  if (is_sync_failure(code) && !failed_sync_) failed_sync_ = error;
  if (policy_.trust != Trust::Pool && !doom_ && (dooms_call(code) || rolled_back_)) doom_ = error;
  broken_ |= kind == SQLITE_IOERR || kind == SQLITE_NOMEM;
  return error;
}

void Session::fail(int code, std::string_view sql, std::span<const Param> params) {
  DbError error = record(code, sql, params);
  const bool stopped = stopping() && (code == SQLITE_INTERRUPT || primary(code) == SQLITE_BUSY);
  throw SqlError(stopped ? stop_error(stop_->reason()) : std::move(error));
}

}  // namespace copool::detail
