#pragma once

#include "core/mutex.hpp"
#include "sqlite/schedule/scheduler.hpp"

#include <boost/container/static_vector.hpp>

namespace copool::detail {

/// Where callers leave reads for a busy reader to admit, many at a time. The pool's lock and the
/// scheduler then stay in that reader's cache, instead of changing cores twice a call. Thread-safe.
class alignas(cache_line) ReadInbox {
 public:
  using Jobs = boost::container::static_vector<Job*, Scheduler::most_deferred>;

  /// False if it is closed or full: the caller then admits the job by itself.
  bool offer(Job& job) noexcept {
    const Lock lock(mutex_);
    if (!open_ || jobs_.size() == Jobs::static_capacity) return false;
    jobs_.push_back(&job);
    return true;
  }

  /// Takes the waiting reads, oldest first, and opens or closes the inbox atomically.
  Jobs collect(bool open) noexcept {
    const Lock lock(mutex_);
    open_ = open;
    Jobs jobs = jobs_;
    jobs_.clear();
    return jobs;
  }

 private:
  Mutex mutex_;
  bool open_ GUARDED_BY(mutex_) = false;
  Jobs jobs_ GUARDED_BY(mutex_);
};

}  // namespace copool::detail
