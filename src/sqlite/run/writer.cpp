#include "sqlite/run/writer.hpp"

#include "sqlite/run/wal_syncer.hpp"

#include <unistd.h>

#include <algorithm>
#include <thread>

namespace copool::detail {
namespace {

/// Whether SQLite has undone the whole of an `atomic` statement that failed with `error`.
bool is_undone(const DbError& error) {
  // When a STRICT table refuses a value, the rows before it stay changed.
  const int code = error.sqlite_code();
  return primary(code) == SQLITE_CONSTRAINT && code != SQLITE_CONSTRAINT_DATATYPE;
}

}  // namespace

NextAction Writer::run_once() {
  Dispatcher::Assignment next = take_first();
  Batch last;
  while (next.call != nullptr) {
    last.assign(1, next.call);
    if (next.call->facts.statement != nullptr) {
      dispatcher_.with_lock(next.started, [&](Locked& locked) { let_share(locked, next.call); });
    }
    if (next.call->shares == Shares::Transaction || next.call->shares == Shares::Statements) {
      write_batch(last, next.started);
    } else {
      last.front() = &write_series(*next.call, next.started);
    }
    after_writes();

    bool sync_here = false;
    dispatcher_.update([&](Locked& locked) {
      dispatcher_.release(locked, id_);
      sync_here = deliver_or_await_sync(locked, {last.data(), last.size()}) &&
                  locked->syncs.writer_should_sync(has_work_during_sync(locked)) &&
                  locked->syncs.begin();
      if (!sync_here) next = take(locked);
    });
    if (!sync_here) continue;

    const Result<void> synced = database().sync();
    dispatcher_.update([&](Locked& locked) {
      WalSyncer::acknowledge(locked, synced);
      next = take(locked);
    });
  }
  return next.otherwise;
}

/// Lets a one-statement write share a transaction, if its statement has proved quick.
void Writer::let_share(Locked& /*locked*/, Job* job) const {
  Call* const call = call_of(job);
  if (call == nullptr || call->facts.statement == nullptr) return;
  const bool quick = session() != nullptr &&
                     session()->shortcuts().find_shared_write(*call->facts.statement) != nullptr;
  const Shares asked = call->request.batched ? Shares::Transaction : Shares::Locks;
  call->shares = quick ? Shares::Statements : asked;
}

/// Quick statements are better left in the queue during a sync. More of them then share one commit,
/// and each commit empties the readers' caches.
bool Writer::has_work_during_sync(Locked& locked) const {
  if (!locked->scheduler.has_startable(CallKind::Write)) return false;
  Job* const first = locked->scheduler.first(CallKind::Write);
  let_share(locked, first);
  return first->shares != Shares::Statements;
}

Call* Writer::take_next(Locked& locked) {
  let_share(locked, locked->scheduler.first(CallKind::Write));
  return dispatcher_.take_next_in_transaction(locked, id_);
}

/// Runs writes that were queued together, each in its own transaction. They share the WAL's read
/// lock and one check that the file is still in place. Returns the last, which is yet to be
/// delivered.
Call& Writer::write_series(Call& first, TimePoint started) {
  const TimePoint ends = started + grouping_time();
  Call* call = &first;
  for (bool file_checked = false;; file_checked = true) {
    started = write_alone(*call, started, file_checked);
    if (!call->status || started > ends || database().checkpointer().overdue()) return *call;
    Call* next = nullptr;
    dispatcher_.update(started, [&](Locked& locked) {
      next = take_next(locked);
      if (next != nullptr) deliver_or_await_sync(locked, {&call, 1});
    });
    if (next == nullptr) return *call;
    call = next;
  }
}

/// One write's transaction, from BEGIN to COMMIT or ROLLBACK. Returns the time at which it ended.
TimePoint Writer::write_alone(Call& call, TimePoint started, bool file_checked) {
  run(call, [&]() -> Result<void> {
    Session& connection = connect(call);
    if (!call.request.options.transaction) return run_without_transaction(connection, call);

    begin(connection);
    if (Result<void> result = run_closure(connection, SqlSource::Transaction, call); !result) {
      return result;
    }
    begin_commit_or_throw(call.stop);
    if (!call.internal) connection.tables().keep_writes();
    return commit(connection, file_checked);
  });
  if (call.status) context_.commits.add(1);
  const TimePoint ended = dispatcher_.now();
  finish(call, ended - started);
  roll_back_unless(call.status.has_value());
  check_connection(call);
  return ended;
}

/// One transaction of batched writes, from BEGIN to COMMIT or ROLLBACK. `batch` holds the first
/// write, and grows by those that join.
void Writer::write_batch(Batch& batch, TimePoint started) {
  const TimePoint closes = started + grouping_time();
  bool intact = true;
  while (true) {
    Call& member = *batch.back();
    run(member, [&] {
      Session& connection = connect(member);
      if (batch.size() == 1) begin(connection);
      return member.shares == Shares::Statements ? run_statement(connection, member)
                                                 : run_under_savepoint(connection, member);
    });
    if (session() != nullptr) session()->set_stop_flag(nullptr);
    intact =
        session() != nullptr && !session()->has_fatal_error() && session()->transaction().is_open();
    const TimePoint now = dispatcher_.now();
    if (member.shares == Shares::Statements && !member.status &&
        is_must_run_again(member.status.error())) {
      roll_back_unless(/*committed=*/false);
      check_connection(member);
      return rerun_alone({batch.data(), batch.size()});
    }
    finish(member, now - std::exchange(started, now));

    if (!intact || now > closes || member.stop.requested() || !session()->shareable()) break;
    Call* const next =
        dispatcher_.with_lock(now, [&](Locked& locked) { return take_next(locked); });
    if (next == nullptr) break;
    batch.push_back(next);
  }

  assert(intact || !batch.back()->status);
  const Result<void> committed =
      intact ? commit(*session(), /*file_checked=*/false) : batch.back()->status;
  roll_back_unless(committed.has_value());
  check_connection(*batch.back());
  committed ? context_.commits.add(1) : recover_batch(batch, committed.error(), intact);
}

/// After a batch failed with `error`: at its commit, or else in its last member.
void Writer::recover_batch(const Batch& batch, const DbError& error, bool commit_failed) {
  if (commit_failed && (error.outcome_unknown() || batch.size() == 1)) {
    for (Call* member : batch) {
      if (member->status) member->status = std::unexpected(error);
    }
    return;
  }
  // Nothing was stored. A member that caused this keeps its error, and the others run again. That
  // includes failed ones, whose errors may have depended on rows that are now gone.
  rerun_alone({batch.data(), batch.size() - (commit_failed ? 0 : 1)});
}

void Writer::rerun_alone(std::span<Call* const> calls) {
  for (Call* member : calls) member->stop.cancel_commit();
  for (Call* member : calls) {
    const TimePoint now = dispatcher_.now();
    dispatcher_.update(now, [&](Locked& locked) { dispatcher_.retake(locked, id_, *member); });
    write_alone(*member, now, /*file_checked=*/false);
  }
}

Session& Writer::connect(const Call& call) {
  Session& connection = database().session(id_, &call.stop);
  connection.tables().track_writes(context_.notifier->has_listeners());
  return connection;
}

void Writer::begin(Session& connection) {
  database().sync_fault().check();
  if (sqlite3_db_readonly(connection.handle(), "main") == 1) database().check_writable();
  connection.transaction().begin_write();
}

/// Runs one member of a batch. If it fails, only its own work is undone.
Result<void> Writer::run_under_savepoint(Session& connection, Call& call) {
  connection.transaction().begin_savepoint();
  if (call.shares == Shares::Statements) connection.restrict_next_closure(/*budget=*/nullptr);
  Result<void> result = attempt([&]() -> Result<void> {
    if (Result<void> ran = run_closure(connection, SqlSource::Batch, call); !ran) return ran;
    // Left to the COMMIT, this would fail the whole batch.
    if (has_deferred_violations(connection.handle())) {
      return std::unexpected(
          sqlite_error(SQLITE_CONSTRAINT_FOREIGNKEY, "a deferred FOREIGN KEY constraint failed"));
    }
    begin_commit_or_throw(call.stop);
    connection.transaction().release_savepoint();
    connection.tables().keep_writes();
    return {};
  });
  if (!result && !connection.has_fatal_error()) connection.transaction().rollback_savepoint();
  return result;
}

/// The same for a quick statement, which mostly needs no savepoint.
Result<void> Writer::run_statement(Session& connection, Call& call) {
  const Statement* const statement =
      connection.shortcuts().find_shared_write(*call.facts.statement);
  if (statement == nullptr) return std::unexpected(must_run_again());
  if (!statement->history.program->atomic) return run_under_savepoint(connection, call);

  connection.restrict_next_closure(/*budget=*/nullptr);
  Result<void> result = run_closure(connection, SqlSource::Batch, call);
  if (result && !call.stop.begin_commit()) result = std::unexpected(stop_error(call.stop.reason()));
  if (result) {
    connection.tables().keep_writes();
  } else if (!is_undone(result.error())) {
    // Its changes may be there, and cannot be undone alone. The batch's other writes run again.
    connection.transaction().rollback();
  }
  return result;
}

Result<void> Writer::run_without_transaction(Session& connection, Call& call) {
  database().check_writable();
  throw_if_stopped(call.stop);
  const Result<void> result = run_closure(connection, SqlSource::NoTransaction, call);
  if (connection.transaction().closure_committed() || connection.vacuumed() ||
      connection.handle_exposed()) {
    connection.tables().keep_writes();
    publish_writes(connection);
  }
  if (connection.vacuumed()) database().checkpointer().request_truncation();
  const Result<void> synced = sync_other_files(connection);
  if (!result) return std::unexpected(connection.transaction().with_commit_outcome(result.error()));
  if (connection.failed_sync()) {
    return std::unexpected(connection.failed_sync()->with_outcome_unknown());
  }
  return synced;  // its work is committed, so a late stop must not turn it into an error
}

/// `file_checked`: this write was already queued when an earlier one found the file in place.
Result<void> Writer::commit(Session& connection, bool file_checked) noexcept {
  Result<void> result = attempt([&] {
    file_checked ? database().sync_fault().check() : database().check_writable();
    // The read locks of attached databases would be kept too.
    if (database().mode() == JournalMode::Wal && connection.inspector().attached().empty()) {
      connection.transaction().keep_read_lock();
    }
    connection.transaction().commit();
    return sync_other_files(connection);
  });
  if (result || result.error().outcome_unknown()) publish_writes(connection);
  return result;
}

void Writer::roll_back_unless(bool committed) noexcept {
  // After a commit there is nothing to undo, but this also resets statements that a closure left
  // running on the native handle. It would release a read lock that is being kept.
  if (session() == nullptr || (committed && session()->transaction().keeps_read_lock())) return;
  session()->transaction().rollback();
}

/// Tells subscriptions and caches, before the write is acknowledged.
void Writer::publish_writes(Session& connection) {
  const TableSet written = connection.tables().take_writes();
  if (!written.empty() && context_.notifier->has_listeners()) context_.notifier->publish(written);
}

/// Makes a commit durable in the files that its closure attached or made.
Result<void> Writer::sync_other_files(Session& connection) {
  return attempt([&] {
    for (const fs::path& folder : connection.transaction().take_unsynced_folders()) {
      if (database().durable() && files::allows(folder, R_OK)) files::confirm_change(folder);
    }
  });
}

/// Returns true if the writes of one transaction must wait for a sync of the WAL.
bool Writer::deliver_or_await_sync(Locked& locked, std::span<Call* const> calls) {
  const auto may_have_committed = [](const Call* call) {
    return call->status || call->status.error().outcome_unknown() ||
           !call->request.options.transaction;
  };
  // An error such as a duplicate key may depend on rows that are not on disk yet, so it waits too.
  const bool needs_sync =
      database().shares_sync() && (std::ranges::any_of(calls, may_have_committed) ||
                                   (!locked->syncs.idle() && !calls.front()->stop.requested()));
  for (Call* call : calls) needs_sync ? locked->syncs.add(*call) : locked.deliver(*call);
  return needs_sync;
}

/// The maintenance that is due after a series or a batch.
void Writer::after_writes() {
  Checkpointer& checkpointer = database().checkpointer();
  if (session() != nullptr) {
    session()->transaction().release_read_lock();
    checkpointer.retry_truncation(*session(), context_.options.busy_timeout);
  }
  // Such a closure may have displaced the hook that reports the size of the WAL.
  if (session() == nullptr || session()->handle_exposed()) checkpointer.measure_file();
  // A connection reads the statistics only when it reads the schema.
  if (std::exchange(statistics_changed_, false)) database().renew_readers();
  if (checkpointer.overdue()) restart_wal();
}

/// Returns true if such streams hold the WAL, and may not be ended.
bool Writer::end_streams_older_than(Duration age, bool may_end) {
  const TimePoint before = dispatcher_.now() - age;
  for (const std::shared_ptr<Stream>& stream : streams_.all()) {
    if (!stream->holds_wal() || stream->opened_at() > before) continue;
    if (!may_end) return true;
    stream->end_and_free_if_idle(
        {DbError::Busy,
         fmt::format("the stream was ended, because its snapshot had made the WAL of {} grow past "
                     "{} MiB",
                     context_.log.name(), Checkpointer::limit >> 20)});
  }
  return false;
}

/// Pauses new reads, so that the WAL can start again from its beginning.
void Writer::restart_wal() {
  // A read that has already run this long is not waited for.
  constexpr Duration long_read = std::chrono::milliseconds(500);
  Checkpointer& checkpointer = database().checkpointer();
  bool has_long_read = oldest_read() <= dispatcher_.now() - long_read;
  // Ending a stream is of no use while a long read also holds the WAL.
  has_long_read |= end_streams_older_than(long_read, !has_long_read && checkpointer.too_large());

  // The attempt can fail if the last call cost the writer its connection.
  std::ignore = attempt([&] {
    Session& connection = database().session(id_, nullptr);
    if (has_long_read || !checkpointer.is_worth_a_pause(connection)) return;
    dispatcher_.update([](Locked& locked) { locked->scheduler.pause_reads(true); });
    context_.read_pauses.add(1);
    // The newest read may have only just begun, so the wait is as long as any read that is not
    // long.
    const auto gives_up = real_time() + long_read;
    while (oldest_read() != never && real_time() < gives_up) {
      std::this_thread::sleep_for(std::chrono::microseconds(100));
    }
    checkpointer.restart(connection, std::max(gives_up - real_time(), Duration::zero()),
                         context_.options.busy_timeout);
  });
  if (checkpointer.too_large()) {
    has_long_read |= oldest_read() <= dispatcher_.now() - long_read ||
                     end_streams_older_than(Duration::zero(), /*may_end=*/false);
    checkpointer.give_up_restart(/*blocked_from_outside=*/!has_long_read);
  }
  dispatcher_.update([](Locked& locked) { locked->scheduler.pause_reads(false); });
}

TimePoint Writer::oldest_read() {
  return dispatcher_.with_lock(dispatcher_.now(),
                               [](Locked& locked) { return locked->scheduler.oldest_read(); });
}

}  // namespace copool::detail
