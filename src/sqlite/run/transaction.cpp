#include "sqlite/run/transaction.hpp"

#include <unistd.h>

namespace copool::detail {
namespace {

Result<void> run_closure(Session& session, SqlSource source, Call& call) {
  if (call.internal) return call.run(session.sql());
  return session.run_closure(source, {call.request.where},
                             [&](Connection& db) { return call.run(db); });
}

Session& writer_for(Database& database, const Call& call) {
  Session& session = database.session(writer_id, &call.stop);
  session.tables().track_writes(database.notifier().has_listeners());
  return session;
}

/// Tells listeners, before the write is acknowledged.
void publish(Database& database, Session& session) {
  const TableSet written = session.tables().take_writes();
  if (!written.empty() && database.notifier().has_listeners()) database.notifier().publish(written);
}

/// Makes a commit durable in the files that its closure attached or made.
Result<void> sync_other_files(const Database& database, Session& session) {
  return attempt([&] {
    for (const fs::path& folder : session.transaction().take_unsynced_folders()) {
      if (database.durable() && files::allows(folder, R_OK)) files::confirm_change(folder);
    }
  });
}

Result<void> run_loose(Database& database, Session& session, Call& call) {
  database.check_writable();
  throw_if_stopped(call.stop);
  const Result<void> result = run_closure(session, SqlSource::NoTransaction, call);
  if (session.transaction().closure_committed() || session.vacuumed() || session.handle_exposed()) {
    session.tables().keep_writes();
    publish(database, session);
  }
  if (session.vacuumed()) database.checkpointer().request_truncation();
  const Result<void> synced = sync_other_files(database, session);
  if (!result) return std::unexpected(session.transaction().with_commit_outcome(result.error()));
  if (session.failed_sync()) return std::unexpected(session.failed_sync()->with_outcome_unknown());
  return synced;  // its work is committed, so a late stop must not turn it into an error
}

void begin_write(Database& database, Session& session) {
  database.sync_fault().check();
  if (sqlite3_db_readonly(session.handle(), "main") == 1) database.check_writable();
  session.transaction().begin_write();
}

}  // namespace

void run_read(Database& database, WorkerId worker, Call& call) noexcept {
  call.status = attempt([&]() -> Result<void> {
    Session& session = database.session(worker, &call.stop);
    const bool transaction = call.request.options.transaction;
    if (transaction && !session.transaction().is_open()) session.transaction().begin_read();
    throw_if_stopped(call.stop);
    Result<void> result =
        run_closure(session, transaction ? SqlSource::Transaction : SqlSource::NoTransaction, call);
    if (result) begin_commit_or_throw(call.stop);
    return result;
  });
}

void run_write(Database& database, Call& call, bool following) noexcept {
  call.status = attempt([&]() -> Result<void> {
    Session& session = writer_for(database, call);
    if (!call.request.options.transaction) return run_loose(database, session, call);

    begin_write(database, session);
    if (Result<void> result = run_closure(session, SqlSource::Transaction, call); !result) {
      return result;
    }
    begin_commit_or_throw(call.stop);
    if (!call.internal) session.tables().keep_writes();
    return commit(database, following);
  });
}

bool run_member(Database& database, Call& call) noexcept {
  bool in_savepoint = false;
  call.status = attempt([&]() -> Result<void> {
    Session& session = writer_for(database, call);
    if (!session.transaction().is_open()) begin_write(database, session);
    session.transaction().begin_savepoint();
    in_savepoint = true;
    if (Result<void> result = run_closure(session, SqlSource::Batch, call); !result) return result;
    // Left to the COMMIT, this would fail the whole batch.
    if (has_deferred_violations(session.handle())) {
      return std::unexpected(
          sqlite_error(SQLITE_CONSTRAINT_FOREIGNKEY, "a deferred FOREIGN KEY constraint failed"));
    }
    begin_commit_or_throw(call.stop);
    session.transaction().release_savepoint();
    session.tables().keep_writes();
    return {};
  });

  Session* const session = database.existing(writer_id);
  if (session == nullptr) return false;
  session->set_stop_flag(nullptr);
  if (session->has_fatal_error()) return false;
  if (!call.status && in_savepoint) session->transaction().rollback_savepoint();
  return session->transaction().is_open();
}

Result<void> commit(Database& database, bool following) noexcept {
  Session& session = *database.existing(writer_id);
  Result<void> result = attempt([&] {
    following ? database.sync_fault().check() : database.check_writable();
    // The read locks of attached databases would be kept too.
    if (database.mode() == JournalMode::Wal && session.inspector().attached().empty()) {
      session.transaction().keep_read_lock();
    }
    session.transaction().commit();
    return sync_other_files(database, session);
  });
  if (result || result.error().outcome_unknown()) publish(database, session);
  if (!result) session.transaction().rollback();
  return result;
}

}  // namespace copool::detail
