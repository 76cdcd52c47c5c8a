#include "snapshot/snapshot_test.hpp"

namespace copool::test {
namespace {

class SnapshotOrder : public SnapshotTest {
 protected:
  SnapshotOrder() {
    open_with(1);
    open_store();
  }

  /// Leaves the snapshot that a machine would, whose clock is `ahead` seconds fast.
  void create_with_fast_clock(const std::string& label, int ahead) {
    const SnapshotInfo info = create(label);
    const std::string id = Outsider(info.path).run(fmt::format(R"(
      UPDATE _checkpoint_meta SET created_at_us = created_at_us + {} * 1000000;
      UPDATE _checkpoint_meta
        SET id = strftime('%Y%m%dT%H%M%SZ', created_at_us / 1000000, 'unixepoch') || substr(id, 17)
        RETURNING id)",
                                                               ahead));
    fs::rename(info.path, folder / fmt::format("snapshot-{}.sqlite", id));
    reconcile();
  }
};

TEST_F(SnapshotOrder, PruneKeepsTheLastOneTakenAfterTheClockIsPutBack) {
  constexpr int day = 24 * 60 * 60;
  create_with_fast_clock("first", day);
  create_with_fast_clock("second", day);
  const auto before = std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
  const SnapshotInfo third = create("third");
  EXPECT_GE(third.created_at, before);
  EXPECT_LE(third.created_at, std::chrono::system_clock::now()) << "its time is the true one";
  EXPECT_EQ(value(await(store.prune(2))), 1U);
  EXPECT_EQ(labels(), "third,second");

  create("fourth");
  fs::remove(index());
  EXPECT_EQ(labels(), "fourth,third,second") << "the order is in the files";
}

TEST_F(SnapshotOrder, AFileThatOnlyLooksLikeALaterSnapshotChangesNothing) {
  write_file(folder / "snapshot-99999999T999999Z-00000000.sqlite", "junk");
  const SnapshotInfo info = create("first");
  EXPECT_LT(info.id, "3");
}

}  // namespace
}  // namespace copool::test
