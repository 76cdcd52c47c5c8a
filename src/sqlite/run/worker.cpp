#include "sqlite/run/worker.hpp"

namespace copool::detail {

Dispatcher::Assignment Worker::take_first() {
  Dispatcher::Assignment first;
  dispatcher_.update([&](Locked& locked) {
    yield_at_ = dispatcher_.shares_threads() ? locked.now + shared_time_slice : never;
    locked.deliver_held_reads();
    first = take(locked);
  });
  return first;
}

Result<void> Worker::run_closure(Session& session, SqlSource source, Call& call) {
  if (call.internal) return call.invoke(session.sql());
  return session.run_closure(source, {call.request.where},
                             [&](Connection& db) { return call.invoke(db); });
}

void Worker::finish(Call& call, Duration held) const {
  if (held > context_.options.slow_call && call.kind != CallKind::Maintenance) {
    context_.log.warn("slow {}: {} at {}", call.kind == CallKind::Write ? "write" : "read",
                      describe(held), describe(call.request.where));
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
