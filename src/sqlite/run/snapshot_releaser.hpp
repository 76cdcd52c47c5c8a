#pragma once

#include "sqlite/run/dispatcher.hpp"

namespace copool::detail {

/// Ends the read transactions that in-place reads have kept open, which would hold back
/// checkpoints. It checks every 0.5 ms while there is one, so none lasts longer than about 1 ms,
/// even if the event loop stops.
class SnapshotReleaser {
 public:
  explicit SnapshotReleaser(Dispatcher& dispatcher) : dispatcher_(dispatcher) {}

  NextAction run_once();
  /// For a pool whose threads have stopped, and that lends no more readers. It blocks until no
  /// snapshot is left and no read runs in place.
  void release_all();

 private:
  Dispatcher& dispatcher_;
};

}  // namespace copool::detail
