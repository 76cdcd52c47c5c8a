#include "sqlite/connection/session.hpp"

#include "sqlite/connection/list_table.hpp"

#include <unistd.h>

#include <algorithm>
#include <cassert>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <utility>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;

Session& session_of(void* self) { return *static_cast<Session*>(self); }

std::string to_uri(const OpenParameters& target) {
  std::string uri = "file://";
  for (const char c : target.file.native()) {
    uri += c == '/' ? "/" : fmt::format("%{:02X}", static_cast<unsigned char>(c));
  }
  return uri + '?' + target.query;
}

}  // namespace

Session::Session(const OpenParameters& target)
    : target_(target), busy_timeout_(target.busy_timeout) {
  refuse_if_open_at_fork(target.file);
  const bool uri = !target.query.empty();
  const int flags = target.flags | SQLITE_OPEN_NOMUTEX | SQLITE_OPEN_PRIVATECACHE |
                    SQLITE_OPEN_EXRESCODE | (uri ? SQLITE_OPEN_URI : 0);
  int code = sqlite3_open_v2(uri ? to_uri(target).c_str() : target.file.c_str(), &db_, flags,
                             target.vfs.empty() ? nullptr : target.vfs.c_str());
  if (code == SQLITE_OK) code = register_list_table(db_);
  if (code != SQLITE_OK) {
    DbError error = record(code, {});
    sqlite3_close(db_);
    throw SqlError(std::move(error));
  }
  if (!target.checkpoints_at_close) set_enabled(db_, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
  open_files_.add(target.file);
  authorizer_.db = db_;
  authorizer_.in_memory = target.vfs == "memdb";
  authorizer_.read_only = (target.flags & SQLITE_OPEN_READONLY) != 0;
  install_hooks();
}

Session::~Session() {
  stop_ = nullptr;
  statements_.clear();
  transaction_.finalize_statements();
  // The first try also disconnects virtual tables, so only leaked statements are left after it.
  if (sqlite3_close(db_) == SQLITE_OK) return;
  while (sqlite3_stmt* leaked = sqlite3_next_stmt(db_, nullptr)) sqlite3_finalize(leaked);
  sqlite3_close_v2(db_);
}

void Session::install_hooks() noexcept {
  // Setting the authorizer expires every statement, so it is set only if it is missing. Ours
  // leaves a mark when it is shown a BEGIN.
  Authorizer before = std::exchange(authorizer_, {});
  sqlite3_stmt* probe = nullptr;
  sqlite3_prepare_v2(db_, "BEGIN", -1, &probe, nullptr);
  sqlite3_finalize(probe);
  if (!std::exchange(authorizer_, std::move(before)).saw_control) {
    authorizer_.altered |= authorizer_.source >= SqlSource::NoTransaction;
    sqlite3_set_authorizer(
        db_,
        [](void* self, int action, const char* first, const char* second, const char* schema,
           const char* part) {
          return session_of(self).authorizer_.authorize({action, first, second, schema, part});
        },
        this);
  }

  sqlite3_busy_handler(
      db_, [](void* self, int attempts) -> int { return session_of(self).wait_for_lock(attempts); },
      this);
  sqlite3_progress_handler(
      db_, steps_between_checks,
      [](void* self) -> int {
        const Session& session = session_of(self);
        return session.runs_in_place() ? session.budget_->is_spent() : session.stopping();
      },
      this);
  sqlite3_commit_hook(
      db_, [](void* self) -> int { return !session_of(self).transaction_.allow_commit(); }, this);
  sqlite3_rollback_hook(
      db_,
      [](void* self) {
        Session& session = session_of(self);
        session.mistakes_.note_rollback(/*to_savepoint=*/false);
        session.rolled_back_ |= session.authorizer_.source >= SqlSource::Transaction;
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
  if (runs_in_place()) return false;
  const auto now = std::chrono::steady_clock::now();
  if (attempts == 0) busy_since_ = now;
  if (stopping() || now - busy_since_ >= busy_timeout_) return false;
  // Short sleeps, so that a cancellation is seen soon and a busy writer cannot starve this one.
  std::this_thread::sleep_for(50us * (1 << std::min(attempts, 5)));
  return true;
}

sqlite3* Session::native_handle() noexcept {
  // Statements on the handle cannot be seen in time to lock what they use.
  const Result<void> locked = attempt([&] { transaction_.lock_attached(); });
  if (!locked && !fatal_error_) fatal_error_ = locked.error();
  if (observer_) {
    const Result<void> observed = attempt([&] { observer_({}, nullptr); });
    if (!observed && !fatal_error_) fatal_error_ = observed.error();
  }
  handle_exposed_ = true;
  tables_.note_unknown_writes();
  return db_;
}

void Session::enter(SqlSource source, const Caller& caller) noexcept {
  assert(authorizer_.source == SqlSource::Pool && "closures do not nest on one session");
  mistakes_.begin_closure(caller);
  authorizer_.activity.clear();
  authorizer_.source = source;
  authorizer_.saw_control = false;
  handle_exposed_ = false;
  rolled_back_ = false;
  fatal_error_.reset();
  unreported_.reset();
  transaction_.begin_closure();
  tables_.begin_closure();
  sqlite3_set_last_insert_rowid(db_, 0);
}

void Session::check_closure() {
  // First, since the checks overwrite SQLite's last error.
  if (handle_exposed_) record_native_error();
  if (fatal_error_ || rolled_back_ || inherited()) return;
  if (handle_exposed_) check_attached({});
  mistakes_.check_closure(handle_exposed_);
}

void Session::leave(Result<void>& result) noexcept {
  if (inherited()) {
    // The child has no event loop to return to, and a commit or a rollback here would damage the
    // transaction that the parent is still in.
    std::fputs("copool: a closure forked, and the child returned from it: call _exit\n", stderr);
    ::_exit(EXIT_FAILURE);
  }
  if (handle_exposed_) record_native_error();
  statements_.revoke_running();
  stop_watching();
  authorizer_.frozen = false;
  budget_ = nullptr;
  if (handle_exposed_) {
    reset_native_statements();
    install_hooks();
  }

  mistakes_.end_closure();
  if (vacuumed()) tables_.note_unknown_writes();  // it may change any rowid
  if (result && unreported_) result = std::unexpected(*unreported_);
  const SqlSource source = std::exchange(authorizer_.source, SqlSource::Pool);
  if (source >= SqlSource::Transaction) {
    if (!fatal_error_ && (rolled_back_ || !transaction_.is_open())) {
      fatal_error_ = result ? lost_transaction() : result.error();
    }
  } else if (transaction_.is_open()) {
    transaction_.rollback();
    if (result) {
      result = std::unexpected(DbError(
          DbError::Interact, "the closure left its transaction open, so it was rolled back"));
    }
  }
  if (source == SqlSource::Setup) authorizer_.activity.foreign_keys_before.reset();
  if (!transaction_.is_open()) restore_settings();
  // Outside the pool's transaction a closure may recover from anything but damage.
  if (fatal_error_ && (source >= SqlSource::Transaction || damage_)) {
    result = std::unexpected(damage_ ? *damage_ : *fatal_error_);
  }
}

void Session::restore_settings() noexcept {
  const Activity& activity = authorizer_.activity;
  if (activity.foreign_keys_before) {
    set_enabled(db_, SQLITE_DBCONFIG_ENABLE_FKEY, *activity.foreign_keys_before);
  }
  // SQLite clears this at the end of a transaction, and there may have been none.
  if (activity.deferred_foreign_keys) {
    broken_ |= inspector_.run("PRAGMA defer_foreign_keys = OFF") != SQLITE_OK;
  }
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

}  // namespace copool::detail
