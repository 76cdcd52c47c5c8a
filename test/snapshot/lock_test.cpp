#include "snapshot/snapshot_test.hpp"
#include "sqlite/files/files.hpp"

namespace copool::test {
namespace {

class LockedFolder : public SnapshotTest {
 protected:
  LockedFolder() {
    open_with(1);
    open_store();
    lock.emplace(folder, detail::StopFlag());
  }

  std::optional<detail::files::FolderLock> lock;
};

TEST_F(LockedFolder, CreateTimesOutAndLeavesNothing) {
  Latch copied;
  const auto note = [&](Progress) { copied.open(); };
  auto creating = start(store.create("late", {.timeout = 100ms, .progress = note}));
  copied.wait();
  advance(100ms);
  EXPECT_TRUE(fails(creating.get(), DbError::Timeout));
  lock.reset();
  EXPECT_THAT(names_in(folder), ElementsAre("metadata.db"));
}

TEST_F(LockedFolder, TheOtherOperationsCanBeCancelledWhileTheyWait) {
  auto listing = start(store.list());
  auto pruning = start(store.prune(0));
  listing.cancel();
  EXPECT_TRUE(fails(listing.get(), DbError::Cancelled));
  pruning.cancel();
  EXPECT_TRUE(fails(pruning.get(), DbError::Cancelled));
}

}  // namespace
}  // namespace copool::test
