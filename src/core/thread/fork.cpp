#include "core/thread/fork.hpp"

#include <pthread.h>

#include <chrono>
#include <thread>
#include <utility>

namespace copool::detail {
namespace {

std::atomic<std::uint64_t> forks = 0;
std::atomic<bool> has_deferred_work = false;

}  // namespace

struct ForkHandler::Registry {
  /// The locks have no common order, so if one stays held, all are released for a new try.
  void lock_all() COPOOL_ANNOTATE(no_thread_safety_analysis) {
    using namespace std::chrono_literals;
    // A signal handler may fork while its own thread holds one of them.
    const auto give_up = std::chrono::steady_clock::now() + 2s;
    while (true) {
      mutex.lock();
      if (try_lock_each() || std::chrono::steady_clock::now() > give_up) return;
      unlock_all();
      std::this_thread::sleep_for(100us);
    }
  }

  bool try_lock_each() {
    for (const ForkHandler* handler : handlers) {
      for (const ForkLock& lock : handler->locks_) {
        for (int tries = 0; !lock.try_lock(); ++tries) {
          if (tries == 100) return false;
          std::this_thread::yield();
        }
        held.push_back(&lock);
      }
    }
    return true;
  }

  void unlock_all() COPOOL_ANNOTATE(no_thread_safety_analysis) {
    for (const ForkLock* lock : held) lock->unlock();
    held.clear();
    mutex.unlock();
  }

  void start_child() {
    ++forks;
    unlock_all();
    for (const ForkHandler* handler : handlers) {
      if (handler->in_child_) handler->in_child_();
    }
  }

  Mutex mutex;
  std::list<const ForkHandler*> handlers;
  std::vector<const ForkLock*> held;
  std::vector<std::function<void()>> deferred;
};

ForkHandler::Registry& ForkHandler::registry() {
  // Never destroyed, since a pool with static storage may outlive any other static.
  static Registry& instance = *[] {
    ::pthread_atfork([] { registry().lock_all(); }, [] { registry().unlock_all(); },
                     [] { registry().start_child(); });
    return new Registry;
  }();
  return instance;
}

std::uint64_t fork_count() noexcept { return forks.load(std::memory_order_relaxed); }

ForkLock::ForkLock(Mutex& mutex, std::function<bool()> idle)
    : unlock([&mutex]() COPOOL_ANNOTATE(no_thread_safety_analysis) { mutex.unlock(); }) {
  try_lock = [&mutex, release = unlock, is_idle = std::move(idle)] {
    if (!mutex.try_lock()) return false;
    if (!is_idle || is_idle()) return true;
    release();
    return false;
  };
}

ForkHandler::ForkHandler(std::function<void()> in_child, std::vector<ForkLock> locks)
    : in_child_(std::move(in_child)), locks_(std::move(locks)) {
  const Lock lock(registry().mutex);
  entry_ = registry().handlers.insert(registry().handlers.end(), this);
}

ForkHandler::~ForkHandler() {
  const Lock lock(registry().mutex);
  registry().handlers.erase(entry_);
}

void ForkHandler::defer(std::function<void()> work) {
  registry().deferred.push_back(std::move(work));
  has_deferred_work = true;
}

void ForkHandler::run_deferred() noexcept {
  if (!has_deferred_work.load(std::memory_order_acquire)) return;
  // Other threads wait until it is done. The work itself may come back here.
  thread_local bool running = false;
  static Mutex one_at_a_time;
  if (std::exchange(running, true)) return;
  {
    const Lock lock(one_at_a_time);
    for (const auto& work : std::exchange(registry().deferred, {})) work();
    has_deferred_work = false;
  }
  running = false;
}

}  // namespace copool::detail
