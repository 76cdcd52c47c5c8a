#include "sqlite/connection/transaction_control.hpp"

#include "sqlite/connection/session.hpp"
#include "sqlite/connection/write_locks.hpp"

#include <cassert>
#include <tuple>
#include <utility>

namespace copool::detail {
namespace {

constexpr std::array<std::string_view, 8> control_sql{"BEGIN",
                                                      "BEGIN IMMEDIATE",
                                                      "COMMIT",
                                                      "ROLLBACK",
                                                      "SAVEPOINT _copool",
                                                      "RELEASE _copool",
                                                      "ROLLBACK TO _copool",
                                                      "PRAGMA main.user_version"};

}  // namespace

bool TransactionControl::is_open() const noexcept {
  return sqlite3_get_autocommit(session_.db_) == 0;
}

void TransactionControl::run(Command command) {
  const auto index = static_cast<std::size_t>(command);
  const bool undoes = command == Command::Rollback || command == Command::RollbackTo;
  if (!undoes) session_.check_may_run();

  // The authorizer may be asked again at any step, and must know that this is the pool's own.
  const SqlSource source = std::exchange(session_.authorizer_.source, SqlSource::Pool);
  const bool saw_control = session_.authorizer_.saw_control;
  int code = SQLITE_OK;
  if (!statements_[index]) {
    sqlite3_stmt* statement = nullptr;
    code = sqlite3_prepare_v3(session_.db_, control_sql[index].data(), -1,
                              SQLITE_PREPARE_PERSISTENT, &statement, nullptr);
    statements_[index].reset(statement);
  }
  if (code == SQLITE_OK) {
    code = sqlite3_step(statements_[index].get());
    // A statement that is left on its row keeps its read lock.
    if (code == SQLITE_ROW) {
      keeps_read_lock_ = true;
    } else {
      sqlite3_reset(statements_[index].get());
    }
  }
  session_.authorizer_.source = source;
  session_.authorizer_.saw_control = saw_control;
  if (code != SQLITE_DONE && code != SQLITE_ROW) session_.fail(code, control_sql[index]);
}

void TransactionControl::release_read_lock() noexcept {
  if (std::exchange(keeps_read_lock_, false)) {
    sqlite3_reset(statements_[static_cast<std::size_t>(Command::KeepReadLock)].get());
  }
}

void TransactionControl::begin_write() {
  assert(!is_open());
  if (std::vector<std::string> attached = session_.inspector_.attached(); !attached.empty()) {
    run(Command::Begin);
    if (const int code = lock_for_write(session_.inspector_, "main"); code != SQLITE_OK) {
      const Result<void> failed = attempt([&] { session_.fail(code, {}); });
      rollback();
      or_throw(failed);
    }
    unlocked_ = std::move(attached);
    return;
  }
  if (keeps_read_lock_) {
    // With a read lock held, SQLite neither waits for another writer nor catches up with one.
    const Result<void> begun = attempt([&] { run(Command::BeginImmediate); });
    release_read_lock();
    if (begun) return;
  }
  run(Command::BeginImmediate);
}

void TransactionControl::lock_attached() {
  const auto wait = [this](int attempts) { return session_.wait_for_lock(attempts); };
  for (const std::string& schema : unlocked_) {
    if (const int code = reserve(session_.inspector_, schema, wait); code != SQLITE_OK)
      session_.fail(code, {});
  }
  unlocked_.clear();
}

void TransactionControl::commit() {
  unlocked_.clear();
  committed_several_ = false;
  const Result<void> committed = attempt([&] { run(Command::Commit); });
  if (!committed) throw SqlError(with_commit_outcome(committed.error()));
}

bool TransactionControl::allow_commit() {
  committed_ = true;
  commit_refusal_ = session_.mistakes_.forbids_commit();
  int written = 0;
  for (int i = 0; const char* schema = sqlite3_db_name(session_.db_, i); ++i) {
    if (sqlite3_txn_state(session_.db_, schema) != SQLITE_TXN_WRITE) continue;
    ++written;
    if (i == 0) continue;
    // In WAL mode SQLite would commit to the lost file and report success.
    if (session_.inspector_.has_moved(schema))
      commit_refusal_ = moved_away(session_.inspector_.file_of(schema));
    // A file that a closure attaches has SQLite's default for `synchronous`, which cannot be raised
    // inside a transaction, and leaves the removal of the journal unsynced.
    if (!session_.authorizer_.altered) continue;
    if (const std::filesystem::path file = session_.inspector_.file_of(schema); !file.empty()) {
      unsynced_folders_.insert(file.parent_path());
    }
  }
  committed_several_ |= written > 1;
  // While a closure runs in the pool's transaction, no commit can be the pool's own.
  return session_.authorizer_.source < SqlSource::Transaction && commit_refusal_.empty();
}

DbError TransactionControl::with_commit_outcome(const DbError& error) const {
  const int code = error.sqlite_code();
  const int kind = primary(code);
  // An I/O failure may come after the point at which SQLite has stored the change.
  const bool io = kind == SQLITE_IOERR && code != SQLITE_IOERR_GETTEMPPATH;
  // SQLite commits one database after another, once it has their locks and has checked constraints.
  const bool partly =
      committed_several_ && (is_fatal(code) || kind == SQLITE_CANTOPEN || kind == SQLITE_READONLY);
  return io || partly ? error.with_outcome_unknown() : error;
}

std::set<std::filesystem::path> TransactionControl::take_unsynced_folders() {
  for (const std::string& copy : std::exchange(session_.authorizer_.activity.copies, {})) {
    std::error_code missing;  // it is a URI, or the VACUUM failed
    const std::filesystem::path file = std::filesystem::canonical(copy, missing);
    if (!missing) unsynced_folders_.insert(file.parent_path());
  }
  return std::exchange(unsynced_folders_, {});
}

void TransactionControl::rollback() noexcept {
  release_read_lock();
  unlocked_.clear();
  session_.tables().discard_writes();
  const StopFlag* const stop = std::exchange(session_.stop_, nullptr);
  // A call is interrupted at most once, and that may land on the first try.
  for (int tries = 0; tries < 2 && is_open(); ++tries) {
    std::ignore = attempt([&] { run(Command::Rollback); });
  }
  // An unfinished statement on the native handle would keep the old snapshot for the next caller.
  if (sqlite3_txn_state(session_.db_, nullptr) != SQLITE_TXN_NONE)
    session_.reset_native_statements();
  session_.broken_ |= is_open() || sqlite3_txn_state(session_.db_, nullptr) != SQLITE_TXN_NONE;
  session_.stop_ = stop;
}

void TransactionControl::rollback_savepoint() noexcept {
  if (!is_open()) return;
  session_.mistakes_.note_rollback(/*to_savepoint=*/true);
  const StopFlag* const stop = std::exchange(session_.stop_, nullptr);
  const Result<void> undone = attempt([&] {
    run(Command::RollbackTo);
    run(Command::Release);
  });
  session_.stop_ = stop;
  if (undone) return;
  // The savepoint's work must never commit, so the whole transaction is rolled back.
  if (!session_.fatal_error_) session_.fatal_error_ = undone.error();
  rollback();
}

}  // namespace copool::detail
