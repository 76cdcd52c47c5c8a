#pragma once

#include <copool/core/detail/stop.hpp>

#include <boost/intrusive/list_hook.hpp>

namespace copool::detail {

/// Work for a `BlockingQueue`.
class BlockingJob {
 public:
  /// Runs on the queue's thread. It is skipped if the job is stopped while it is queued.
  virtual void run() noexcept = 0;
  /// Called exactly once, last, on any thread. It may destroy the job and the queue.
  virtual void finish() noexcept = 0;

  StopFlag stop;
  boost::intrusive::list_member_hook<> queue_hook;

 protected:
  ~BlockingJob() = default;
};

}  // namespace copool::detail
