#include "sqlite/session.hpp"

#include "sqlite/sql_text.hpp"

#include <algorithm>
#include <thread>
#include <utility>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;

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

void Session::enter(Trust trust, const Caller& caller) noexcept {
  caller_ = caller;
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

DbError Session::record(int code, std::string_view sql, std::span<const Param> params) {
  std::string message =
      sqlite3_extended_errcode(db_) == code ? sqlite3_errmsg(db_) : sqlite3_errstr(code);
  const int kind = primary(code);
  if (kind == SQLITE_AUTH && !policy_.refusal.empty()) {
    message = std::exchange(policy_.refusal, {});
  } else if (code == SQLITE_READONLY_DBMOVED) {
    message = moved_away(file_);
  } else if (code == SQLITE_READONLY && policy_.read_only) {
    message += ": this connection only reads, as in try_read";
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
