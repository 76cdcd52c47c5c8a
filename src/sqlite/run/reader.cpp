#include "sqlite/run/reader.hpp"

namespace copool::detail {

NextAction Reader::run_once() {
  // Each update ends one call and takes the next, with no trip through the event loop.
  Dispatcher::Assignment next = take_first();
  while (next.call != nullptr) {
    Call* const last = read_in_one_snapshot(next.call, next.started);
    if (last == nullptr) return NextAction::Sleep;
    const bool in_place = could_run_in_place(*last);
    dispatcher_.update([&](Locked& locked) {
      dispatcher_.release(locked, id_);
      last->kind == CallKind::Read ? locked.hold_read(*last, in_place) : locked.deliver(*last);
      next = take(locked);
    });
  }
  return next.otherwise;
}

/// One read transaction, for `call` and for the reads that were queued before it began. Returns the
/// last of them, which is yet to be delivered, or null if `call` went back to the queue.
Call* Reader::read_in_one_snapshot(Call* call, TimePoint started) {
  const bool transaction = call->request.options.transaction;
  // An in-place read may have kept its snapshot.
  if (session() != nullptr && session()->transaction().is_open())
    session()->transaction().rollback();
  for (bool first = true;; first = false) {
    run(*call, [&]() -> Result<void> {
      Session& connection = database().session(id_, &call->stop);
      if (first && transaction) connection.transaction().begin_read();
      assert(connection.transaction().is_open() == transaction);
      throw_if_stopped(call->stop);
      Result<void> result = run_closure(
          connection, transaction ? SqlSource::Transaction : SqlSource::NoTransaction, *call);
      if (result) begin_commit_or_throw(call->stop);
      return result;
    });
    if (session() == nullptr && leave_to_other_readers(*call)) return nullptr;
    const TimePoint now = dispatcher_.now();
    finish(*call, now - std::exchange(started, now));

    if (!call->status || !transaction || now > yield_at_ || !session()->shareable()) break;
    Call* const next = take_next_in_snapshot(*call, now);
    if (next == nullptr) break;
    call = next;
  }
  if (session() != nullptr) session()->transaction().rollback();
  check_connection(*call);
  return call;
}

/// If another read may use the open snapshot, returns it and passes `finished` on for delivery.
Call* Reader::take_next_in_snapshot(Call& finished, TimePoint now) {
  // Going from one read to the next gives no other thread work, so this needs no full update.
  bool must_deliver = false;
  const bool in_place = could_run_in_place(finished);
  Call* const next = dispatcher_.with_lock(now, [&](Locked& locked) {
    Call* const taken = dispatcher_.take_next_in_transaction(locked, id_);
    if (taken == nullptr) return taken;
    locked.hold_read(finished, in_place);
    must_deliver = !locked->may_hold_reads();
    return taken;
  });
  if (must_deliver) dispatcher_.update(now, [](Locked&) {});
  return next;
}

bool Reader::could_run_in_place(const Call& call) const {
  return call.facts.statement != nullptr && session() != nullptr &&
         session()->shortcuts().find_in_place_read(*call.facts.statement) != nullptr;
}

/// For a reader that could not connect. A process that has run out of descriptors can still serve
/// reads with the readers that are open, so the call goes back to the queue.
bool Reader::leave_to_other_readers(Call& call) {
  constexpr Duration reconnect_delay = std::chrono::seconds(1);
  if (call.kind != CallKind::Read ||
      primary(call.status.error().sqlite_code()) != SQLITE_CANTOPEN ||
      context_.checkout_timeout(call.request.options) == Duration::zero() ||
      context_.recorder(CallKind::Read).read().total == 0) {
    return false;
  }
  context_.strictness.warn(call.status.error().message(), {},
                           {.name = "reads wait for the readers that are open"});
  bool requeued = false;
  dispatcher_.update([&](Locked& locked) {
    if (call.stop.requested()) return;
    call.status = {};
    dispatcher_.put_back(locked, id_, locked.now + reconnect_delay);
    requeued = true;
  });
  return requeued;
}

}  // namespace copool::detail
