#pragma once

#include "sqlite/run/corruption_flag.hpp"

namespace copool::detail {

/// Runs a caller's closure, and counts its statements in the pool's statistics.
Result<void> invoke_watched(Session& session, SqlSource source, Call& call, PoolContext& context);

/// What the `Reader` and the `Writer` have in common: a connection, and the steps before and after
/// each closure. One thread at a time uses a worker.
class Worker {
 protected:
  /// How long a worker keeps a shared thread before it lets other pools use that.
  static constexpr Duration shared_time_slice = std::chrono::milliseconds(1);

  Worker(WorkerId id, Dispatcher& dispatcher, CorruptionFlag& corruption)
      : id_(id), dispatcher_(dispatcher), context_(dispatcher.context()), corruption_(corruption) {}

  Database& database() const noexcept { return dispatcher_.database(); }
  /// The worker's connection, or null if it has none.
  Session* session() const noexcept { return database().existing(id_); }

  /// Begins a time slice, and takes its first call.
  Dispatcher::Assignment take_first();
  Dispatcher::Assignment take(Locked& locked) { return dispatcher_.take(locked, id_, yield_at_); }

  /// Sets the call's status to the result of `work`. Meanwhile this thread is marked as running the
  /// call, so that calls made by its closure are known to be nested.
  template <class F>
  void run(Call& call, F work) noexcept {
    running_closure = {&dispatcher_, call.ticket};
    call.use.enter();
    call.status = attempt(work);
    call.use.end();
    running_closure = {};
  }
  Result<void> run_closure(Session& session, SqlSource source, Call& call);

  /// Logs a slow call. If the call failed after it was stopped, its error becomes the reason for
  /// the stop, whatever the closure made of the interruption.
  void finish(Call& call, Duration held);
  /// Call after a transaction has ended. It reports damage, and closes a connection that the next
  /// caller must not get.
  void check_connection(const Call& last) const;

  const WorkerId id_;
  Dispatcher& dispatcher_;
  PoolContext& context_;
  /// When the time slice ends, or `never` on a thread of the worker's own.
  TimePoint yield_at_ = never;

 private:
  CorruptionFlag& corruption_;
  /// Whether the current call got as far as its closure.
  bool ran_closure_ = false;
};

}  // namespace copool::detail
