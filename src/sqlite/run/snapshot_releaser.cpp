#include "sqlite/run/snapshot_releaser.hpp"

#include <thread>

namespace copool::detail {

NextAction SnapshotReleaser::run_once() {
  // While reads go on, each renews an old snapshot itself, and none is found here.
  std::optional<WorkerId> reader;
  bool keeps_watch = false;
  do {
    if (reader) dispatcher_.database().existing(*reader)->transaction().rollback();
    dispatcher_.update([&](Locked& locked) {
      Scheduler& scheduler = locked->scheduler;
      if (reader) scheduler.take_back(*reader, WorkerStatus::KeptSnapshot::None, TimePoint::min());
      reader = scheduler.lend_old_snapshot();
      if (reader) return;
      scheduler.age_snapshots();
      keeps_watch = locked->releaser_awake = scheduler.keeps_snapshots();
    });
  } while (reader);
  return keeps_watch ? NextAction::SleepBriefly : NextAction::Sleep;
}

void SnapshotReleaser::release_all() {
  const auto in_use = [](Locked& locked) {
    return locked->scheduler.has_lent() || locked->scheduler.keeps_snapshots();
  };
  while (dispatcher_.with_lock(dispatcher_.now(), in_use)) {
    run_once();
    std::this_thread::yield();
  }
}

}  // namespace copool::detail
