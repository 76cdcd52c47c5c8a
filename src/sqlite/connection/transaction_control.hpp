#pragma once

#include "sqlite/connection/statement.hpp"

#include <copool/core/error.hpp>

#include <array>
#include <filesystem>

namespace copool::detail {

/// Begins and ends the pool's transactions and savepoints on one session. Its statements are kept
/// outside the statement cache, so that no closure can reach them. Failures throw `SqlError`.
class TransactionControl {
 public:
  explicit TransactionControl(Session& session) : session_(session) {}

  bool is_open() const noexcept;

  void begin_read() { run(Command::Begin); }
  /// Takes the write lock of the main database. Attached ones are locked when first used.
  void begin_write();
  /// An error that may have come after the change was stored has `outcome_unknown()`.
  void commit();
  /// Ends any transaction, and cannot be stopped. If it fails, the session must be replaced.
  void rollback() noexcept;

  void begin_savepoint() { run(Command::Savepoint); }
  void release_savepoint() { run(Command::Release); }
  /// Undoes the innermost savepoint. If that fails, the whole transaction is rolled back, and the
  /// session has a fatal error.
  void rollback_savepoint() noexcept;

  /// Makes the next COMMIT keep the WAL's read lock, which saves a write that follows at once four
  /// of its six locking calls. It lasts until `release_read_lock`, `begin_write` or `rollback`.
  void keep_read_lock() { run(Command::KeepReadLock); }
  void release_read_lock() noexcept;
  bool keeps_read_lock() const noexcept { return keeps_read_lock_; }

  /// Whether the last closure, which had no transaction of the pool's, committed anything.
  bool closure_committed() const noexcept { return committed_; }
  /// Adds `outcome_unknown()` to `error` if the last commit may have stored something despite it.
  DbError with_commit_outcome(const DbError& error) const;
  /// The folders that must be synced to make the last closure's writes to other files durable.
  std::set<std::filesystem::path> take_unsynced_folders();

  // For the session.
  void begin_closure() noexcept { committed_ = committed_several_ = false; }
  /// Takes the write locks of the attached databases, if the transaction does not have them yet.
  void lock_attached();
  /// For SQLite's commit hook. Notes which files are written, and returns false to refuse.
  bool allow_commit();
  /// Why the last commit was refused, or empty.
  const std::string& commit_refusal() const noexcept { return commit_refusal_; }
  /// Must be called before the connection closes.
  void finalize_statements() noexcept { statements_ = {}; }

 private:
  enum class Command : std::uint8_t {
    Begin,
    BeginImmediate,
    Commit,
    Rollback,
    Savepoint,
    Release,
    RollbackTo,
    KeepReadLock,
  };
  void run(Command command);

  Session& session_;
  std::array<Prepared, 8> statements_;
  bool keeps_read_lock_ = false;
  /// The attached databases that the write transaction has yet to lock.
  std::vector<std::string> unlocked_;
  std::string commit_refusal_;
  bool committed_ = false;
  /// A commit wrote to more than one database, and so was not atomic.
  bool committed_several_ = false;
  std::set<std::filesystem::path> unsynced_folders_;
};

}  // namespace copool::detail
