#pragma once

#include "sqlite/lifecycle/storage_test.hpp"

#include <copool/snapshot/snapshot_store.hpp>

#include <spdlog/fmt/ranges.h>

namespace copool::test {

class SnapshotTest : public StorageTest {
 protected:
  /// Opens a new store on `pool`, and waits for its background reconcile.
  void open_store() {
    store = SnapshotStore(pool, folder);
    value(await(store.open()));
    list();
  }

  SnapshotInfo create(std::string label) { return value(await(store.create(std::move(label)))); }
  std::vector<SnapshotInfo> list() { return value(await(store.list())); }
  ReconcileReport reconcile() { return value(await(store.reconcile())); }

  /// The labels, newest first, joined by ",".
  std::string labels() {
    std::string joined;
    for (const SnapshotInfo& info : list()) joined += (joined.empty() ? "" : ",") + info.label;
    return joined;
  }

  /// The folder holds the index and a file for each of its rows, and nothing else.
  void expect_agreement() {
    EXPECT_EQ(fmt::format("{}", fmt::join(names_in(folder), ",")),
              Outsider(index()).run("SELECT 'metadata.db' UNION ALL "
                                    "SELECT 'snapshot-' || id || '.sqlite' FROM snapshots "
                                    "ORDER BY 1"));
  }

  fs::path index() const { return folder / "metadata.db"; }

  fs::path folder = dir / "snapshots";
  SnapshotStore store{pool, folder};
};

}  // namespace copool::test
