#include "sqlite/run/wal_syncer.hpp"

namespace copool::detail {

NextAction WalSyncer::run_once() {
  bool syncing = false;
  const auto begin_or_sleep = [&](Locked& locked) {
    syncing = locked->syncs.begin();
    if (!syncing) locked->syncs.syncer_sleeps();
  };

  dispatcher_.update(begin_or_sleep);
  while (syncing) {
    const Result<void> synced = dispatcher_.database().sync();
    bool yield = false;
    dispatcher_.update([&](Locked& locked) {
      acknowledge(locked, synced);
      yield = dispatcher_.shares_threads() && !locked->lifecycle.is_shut_down();
      if (!yield) begin_or_sleep(locked);
    });
    if (yield) return NextAction::Yield;
  }
  return NextAction::Sleep;
}

void WalSyncer::acknowledge(Locked& locked, const Result<void>& synced) {
  for (Job* job : locked->syncs.covered()) {
    Call& call = *call_of(job);
    if (call.status && !synced) {
      call.status = std::unexpected(synced.error().with_outcome_unknown());
    } else if (!synced && primary(call.status.error().sqlite_code()) == SQLITE_CONSTRAINT) {
      // The row that it conflicted with may be lost.
      call.status = std::unexpected(synced.error().with_context(call.status.error().message()));
    }
    locked.deliver(call);
  }
  locked->syncs.end();
}

}  // namespace copool::detail
