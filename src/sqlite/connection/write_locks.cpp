#include "sqlite/connection/write_locks.hpp"

#include "sqlite/connection/sql_text.hpp"
#include "sqlite/files/errors.hpp"
#include "sqlite/files/files.hpp"

namespace copool::detail {
namespace {

std::string pragma_of(const std::string& schema, std::string_view name) {
  return fmt::format("PRAGMA {}.{}", quote_name(schema), name);
}

/// SQLite has no statement that takes a RESERVED lock without starting a write, so this asks the
/// VFS. SQLite releases the lock with its own read lock, when the transaction ends.
int reserve_file(const Inspector& inspector, const std::string& schema, sqlite3_file& file,
                 const std::function<bool(int attempts)>& wait) {
  const fs::path journal = files::sidecar(inspector.file_of(schema), "-journal");
  const auto lock = [&](int level) { return file.pMethods->xLock(&file, level); };
  const auto unlock = [&] { file.pMethods->xUnlock(&file, SQLITE_LOCK_NONE); };

  for (int attempts = 0;; ++attempts) {
    int code = lock(SQLITE_LOCK_SHARED);
    if (code == SQLITE_OK) code = lock(SQLITE_LOCK_RESERVED);
    if (code == SQLITE_OK) break;
    unlock();  // the other writer cannot commit while this holds a read lock
    if (primary(code) != SQLITE_BUSY || !wait(attempts)) return code;
  }

  // Under our lock, SQLite would take a crashed writer's journal for a live one's, and not undo it.
  std::error_code unknown;
  const bool has_journal = fs::exists(journal, unknown) || unknown;
  if (has_journal) unlock();
  const int code = inspector.run(pragma_of(schema, "schema_version"));
  if (sqlite3_txn_state(inspector.handle(), schema.c_str()) == SQLITE_TXN_NONE) {
    unlock();
  } else if (has_journal) {
    lock(SQLITE_LOCK_RESERVED);
  }
  return code;
}

}  // namespace

int lock_for_write(const Inspector& inspector, const std::string& schema) {
  // This pragma starts a write in any database, even one without tables. It frees a page only with
  // auto_vacuum = INCREMENTAL, and that is undone.
  for (const std::string& sql :
       {std::string("SAVEPOINT _copool_lock"), pragma_of(schema, "incremental_vacuum(1)"),
        std::string("ROLLBACK TO _copool_lock"), std::string("RELEASE _copool_lock")}) {
    if (const int code = inspector.run(sql); code != SQLITE_OK) return code;
  }
  return SQLITE_OK;
}

int reserve(const Inspector& inspector, const std::string& schema,
            const std::function<bool(int attempts)>& wait) {
  sqlite3* const db = inspector.handle();
  sqlite3_file* const file = inspector.open_file_of(schema);
  if (file == nullptr || inspector.file_of(schema).empty() ||
      sqlite3_db_readonly(db, schema.c_str()) != 0 ||
      sqlite3_txn_state(db, schema.c_str()) != SQLITE_TXN_NONE) {
    return SQLITE_OK;
  }
  // In these two modes SQLite holds locks between transactions, and a commit waits for no reader.
  const auto journal_mode = inspector.value(pragma_of(schema, "journal_mode"));
  if (journal_mode && journal_mode != "wal" &&
      inspector.value(pragma_of(schema, "locking_mode")) == "normal") {
    return reserve_file(inspector, schema, *file, wait);
  }
  // No savepoint can begin while a write is giving its RETURNING rows.
  return inspector.has_running_statement(/*writing_only=*/true) ? SQLITE_OK
                                                                : lock_for_write(inspector, schema);
}

}  // namespace copool::detail
