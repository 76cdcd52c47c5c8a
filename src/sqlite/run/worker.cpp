#include "sqlite/run/worker.hpp"

namespace copool::detail {

Result<void> invoke_watched(Session& session, SqlSource source, Call& call, PoolContext& context) {
  if (call.kind != CallKind::Maintenance) {
    session.start_watching(
        context.calls.statements(), call.request.where,
        call.request.options.allow_full_scan ? std::nullopt : context.options.full_scan_limit);
  }
  return session.run_closure(source, {call.request.where},
                             [&](Connection& db) { return call.invoke(db); });
}

Dispatcher::Assignment Worker::take_first() {
  Dispatcher::Assignment first;
  dispatcher_.update([&](Locked& locked) {
    yield_at_ = dispatcher_.shares_threads() ? locked.now + shared_time_slice : never;
    if (!locked->scheduler.may_leave_results(id_, locked->held_reads.size(),
                                             locked->held_in_place)) {
      locked.deliver_held_reads();
    }
    first = take(locked);
  });
  return first;
}

Result<void> Worker::run_closure(Session& session, SqlSource source, Call& call) {
  if (call.internal) return call.invoke(session.sql());
  ran_closure_ = true;
  Result<void> result = invoke_watched(session, source, call, context_);
  if (call.facts.statement != nullptr &&
      (result || result.error().cause() == DbError::Cause::NoRows)) {
    session.shortcuts().note_run(*call.facts.statement);
  }
  return result;
}

void Worker::finish(Call& call, Duration held) {
  if (call.kind != CallKind::Maintenance) {
    const bool watched = std::exchange(ran_closure_, false) && session() != nullptr;
    context_.calls.note_run(call.kind == CallKind::Write, call.request.where, held,
                            watched ? &session()->watch() : nullptr, call.facts);
  }
  if (call.status || call.stop.begin_commit()) return;

  const DbError& error = call.status.error();
  if (error.kind() == DbError::Corrupt || error.outcome_unknown()) return;
  call.status = std::unexpected(
      call.stop.reason() != Stop::TimedOut
          ? stop_error(call.stop.reason())
          : DbError(DbError::Timeout,
                    fmt::format("the run timeout of {} passed in the call at {} on {}",
                                describe(context_.run_timeout(call.request.options)),
                                describe(call.request.where), context_.log.name())));
}

void Worker::check_connection(const Call& last) const {
  Session* const connection = session();
  if (connection == nullptr) {
    assert(!last.status && "a call without a connection has failed to connect");
    if (last.status.error().kind() == DbError::Corrupt) corruption_.raise(last.status.error());
    return;
  }
  assert(!connection->transaction().is_open() || connection->must_replace());
  connection->set_stop_flag(nullptr);
  if (connection->damage()) corruption_.raise(*connection->damage());
  if (connection->failed_sync() && id_ == writer_id) {
    database().sync_fault().record(*connection->failed_sync());
  }
  // The maintenance connection is not kept, so that each call reads the disk and not a cache.
  if (connection->must_replace() || id_ == maintenance_id) database().discard(id_);
}

}  // namespace copool::detail
