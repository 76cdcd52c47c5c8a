#include "core/thread/thread_group.hpp"

#include <utility>

namespace copool::detail {

void ThreadGroup::spawn(std::move_only_function<void()> body) {
  std::list<std::thread> fresh(1);
  const std::scoped_lock lock(mutex_);
  fresh.front() = std::thread([this, self = fresh.begin(), run = std::move(body)]() mutable {
    std::exchange(run, nullptr)();

    std::unique_lock ending(mutex_);
    std::thread previous = std::exchange(last_ended_, std::move(*self));
    running_.erase(self);
    ended_.notify_all();
    ending.unlock();
    if (previous.joinable()) previous.join();
  });
  running_.splice(running_.end(), fresh);
}

void ThreadGroup::join() {
  std::unique_lock lock(mutex_);
  ended_.wait(lock, [&] { return running_.empty(); });
  std::thread last = std::move(last_ended_);
  lock.unlock();
  if (last.joinable()) last.join();
}

}  // namespace copool::detail
