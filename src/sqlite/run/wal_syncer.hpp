#pragma once

#include "sqlite/run/dispatcher.hpp"

namespace copool::detail {

/// The loop of the thread that syncs the WAL while the writer goes on to later writes. One sync
/// makes all the writes that committed before it durable.
class WalSyncer {
 public:
  explicit WalSyncer(Dispatcher& dispatcher) : dispatcher_(dispatcher) {}

  /// Syncs until no committed write waits.
  NextAction run_once();

  /// Ends the sync that `SyncQueue::begin` began, and delivers the writes that it covers.
  static void acknowledge(Locked& locked, const Result<void>& synced);

 private:
  Dispatcher& dispatcher_;
};

}  // namespace copool::detail
