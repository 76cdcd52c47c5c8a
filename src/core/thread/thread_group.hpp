#pragma once

#include <condition_variable>
#include <functional>
#include <list>
#include <mutex>
#include <thread>

namespace copool::detail {

/// Threads that end by themselves and are still all joined, with no event loop waiting for one:
/// each joins the one that ended before it, and `join` takes the last.
class ThreadGroup {
 public:
  /// Throws `std::system_error` if the system has no thread to spare.
  void spawn(std::move_only_function<void()> body);
  /// Blocks until every thread has ended.
  void join();

 private:
  std::mutex mutex_;
  std::condition_variable ended_;
  std::list<std::thread> running_;
  std::thread last_ended_;
};

}  // namespace copool::detail
