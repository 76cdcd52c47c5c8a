#pragma once

#include <copool/sqlite/detail/job.hpp>

#include <cassert>
#include <span>
#include <vector>

namespace copool::detail {

/// Committed writes that wait for a sync of the WAL, and who is to make it. No threads or I/O.
///
/// A sync covers only the writes that were added before it began.
class SyncQueue {
 public:
  /// Adds a committed write.
  void add(Job& job) { waiting_.push_back(&job); }

  /// Whether the writer should sync by itself: it has nothing else to do, and handing the sync to
  /// the `WalSyncer` would only add to the wait.
  bool writer_should_sync(bool more_writes) const { return !more_writes && !syncer_awake_; }

  /// Whether to wake the `WalSyncer`, which then counts as awake until `syncer_sleeps`.
  bool wake_syncer() {
    if (syncer_awake_ || !can_begin()) return false;
    syncer_awake_ = true;
    return true;
  }
  void syncer_sleeps() { syncer_awake_ = false; }

  /// Starts a sync for those that wait. False if none does, or a sync is in progress.
  bool begin() {
    if (!can_begin()) return false;
    syncing_.swap(waiting_);
    return true;
  }
  /// The writes that the sync in progress covers.
  std::span<Job* const> covered() const { return syncing_; }
  void end() {
    assert(!syncing_.empty());
    syncing_.clear();
  }

  bool idle() const { return waiting_.empty() && syncing_.empty(); }

 private:
  bool can_begin() const { return !waiting_.empty() && syncing_.empty(); }

  std::vector<Job*> waiting_;
  std::vector<Job*> syncing_;
  bool syncer_awake_ = false;
};

}  // namespace copool::detail
