#pragma once

#include "stream/stream.hpp"

#include <vector>

namespace copool::detail {

/// The streams of one pool, and the limit on how many have a connection. Thread-safe.
class StreamSet {
 public:
  /// Returns the users' handle, which keeps `pool` alive and ends the stream when it is destroyed.
  /// `limit` counts only the first time.
  std::shared_ptr<Stream> add(const StreamSettings& settings, SemaphoreOptions limit,
                              std::unique_ptr<StreamSource> source, std::shared_ptr<void> pool,
                              std::source_location where);

  /// The streams that still exist, in any state.
  std::vector<std::shared_ptr<Stream>> all();

 private:
  void reset_in_child();

  Mutex mutex_;
  /// Made for the first stream, so that a pool without any has no such entry in the `Registry`.
  std::optional<Semaphore> permits_ GUARDED_BY(mutex_);
  std::vector<std::weak_ptr<Stream>> streams_ GUARDED_BY(mutex_);
  const ForkHandler at_fork_{[this] { reset_in_child(); }, {mutex_}};
};

}  // namespace copool::detail
