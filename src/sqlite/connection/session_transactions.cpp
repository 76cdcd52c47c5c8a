// How a session begins and ends the pool's transactions and savepoints.

#include "sqlite/connection/session.hpp"
#include "sqlite/connection/write_locks.hpp"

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

void Session::run(Control control) {
  const auto index = static_cast<std::size_t>(control);
  const bool undoes = control == Control::Rollback || control == Control::RollbackTo;
  if (!undoes) check_may_run();

  // The authorizer may be asked again at any step, and must know that this is the pool's own.
  const SqlSource source = std::exchange(authorizer_.source, SqlSource::Pool);
  const bool saw_control = authorizer_.saw_control;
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
      keeps_read_lock_ = true;
    } else {
      sqlite3_reset(controls_[index].get());
    }
  }
  authorizer_.source = source;
  authorizer_.saw_control = saw_control;
  if (code != SQLITE_DONE && code != SQLITE_ROW) fail(code, control_sql[index]);
}

void Session::release_read_lock() noexcept {
  if (std::exchange(keeps_read_lock_, false)) {
    sqlite3_reset(controls_[static_cast<std::size_t>(Control::KeepReadLock)].get());
  }
}

void Session::begin_write() {
  if (std::vector<std::string> attached = inspector_.attached(); !attached.empty()) {
    run(Control::Begin);
    if (const int code = lock_for_write(inspector_, "main"); code != SQLITE_OK) {
      const Result<void> failed = attempt([&] { fail(code, {}); });
      rollback();
      or_throw(failed);
    }
    unlocked_ = std::move(attached);
    return;
  }
  if (keeps_read_lock_) {
    // With a read lock held, SQLite neither waits for another writer nor catches up with one.
    const Result<void> begun = attempt([&] { run(Control::BeginImmediate); });
    release_read_lock();
    if (begun) return;
  }
  run(Control::BeginImmediate);
}

void Session::lock_attached() {
  const auto wait = [this](int attempts) { return wait_for_lock(attempts); };
  for (const std::string& schema : unlocked_) {
    if (const int code = reserve(inspector_, schema, wait); code != SQLITE_OK) fail(code, {});
  }
  unlocked_.clear();
}

void Session::commit() {
  unlocked_.clear();
  committed_several_ = false;
  const Result<void> committed = attempt([&] { run(Control::Commit); });
  if (!committed) throw SqlError(with_commit_outcome(committed.error()));
}

void Session::note_commit() {
  committed_ = true;
  commit_refusal_ = mistakes_.forbids_commit();
  int written = 0;
  for (int i = 0; const char* schema = sqlite3_db_name(db_, i); ++i) {
    if (sqlite3_txn_state(db_, schema) != SQLITE_TXN_WRITE) continue;
    ++written;
    if (i == 0) continue;
    // In WAL mode SQLite would commit to the lost file without a word.
    if (inspector_.has_moved(schema)) commit_refusal_ = moved_away(inspector_.file_of(schema));
    // A file that a closure attaches has SQLite's default for `synchronous`, which cannot be raised
    // inside a transaction, and leaves the removal of the journal unsynced.
    if (!authorizer_.altered) continue;
    if (const std::filesystem::path file = inspector_.file_of(schema); !file.empty()) {
      unsynced_folders_.insert(file.parent_path());
    }
  }
  committed_several_ |= written > 1;
}

std::set<std::filesystem::path> Session::take_unsynced_folders() {
  for (const std::string& copy : std::exchange(authorizer_.activity.copies, {})) {
    std::error_code missing;  // it is a URI, or the VACUUM failed
    const std::filesystem::path file = std::filesystem::canonical(copy, missing);
    if (!missing) unsynced_folders_.insert(file.parent_path());
  }
  return std::exchange(unsynced_folders_, {});
}

void Session::rollback() noexcept {
  release_read_lock();
  unlocked_.clear();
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
  mistakes_.note_rollback(/*to_savepoint=*/true);
  const StopFlag* const stop = std::exchange(stop_, nullptr);
  const Result<void> undone = attempt([&] {
    run(Control::RollbackTo);
    run(Control::Release);
  });
  stop_ = stop;
  if (undone) return;
  // The work that should have gone must never commit, so all of it goes.
  if (!fatal_error_) fatal_error_ = undone.error();
  rollback();
}

}  // namespace copool::detail
