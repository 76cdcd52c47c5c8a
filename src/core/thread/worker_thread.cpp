#include "core/thread/worker_thread.hpp"

#include "core/mutex.hpp"
#include "core/thread/fork.hpp"
#include "core/thread/spin.hpp"
#include "core/thread/thread_group.hpp"

#include <boost/asio/post.hpp>
#include <condition_variable>
#include <thread>

namespace copool::detail {

class WorkerThread::State : public std::enable_shared_from_this<State> {
 public:
  State(boost::asio::any_io_executor shared, ThreadGroup& threads, RunOnce run_once, Duration spin)
      : spin_limit_(usable_cores() > 1 ? spin : Duration::zero()),
        shared_(std::move(shared)),
        threads_(threads),
        run_once_(std::move(run_once)) {}

  bool wake() noexcept {
    std::unique_lock lock(mutex_);
    if (stopped_) return true;
    retiring_ = false;
    if (!scheduled_ && !schedule()) return false;
    const bool sleeping = sleeping_;
    woken_.store(true, std::memory_order_relaxed);
    lock.unlock();
    if (sleeping) changed_.notify_all();
    return true;
  }

  void retire() noexcept {
    const std::scoped_lock lock(mutex_);
    retiring_ = true;
    changed_.notify_all();
  }

  void stop() noexcept {
    std::unique_lock lock(mutex_);
    stopped_ = true;
    shared_ = nullptr;
    changed_.notify_all();
    changed_.wait(lock, [&] { return !running_; });
  }

 private:
  using Guard = std::unique_lock<Mutex>;

  /// The thread is gone, so the next wake starts another.
  void reset_in_child() {
    std::construct_at(&mutex_);
    std::construct_at(&changed_);
    spin_ = {};
    scheduled_ = running_ = sleeping_ = false;
  }

  bool schedule() noexcept {
    try {
      if (shared_) {
        boost::asio::post(shared_, [self = shared_from_this()] { self->run_shared(); });
      } else {
        threads_.spawn([self = shared_from_this()] { self->run_own(); });
      }
      scheduled_ = true;
    } catch (const std::exception&) {
      scheduled_ = false;
    }
    return scheduled_;
  }

  NextAction run_unlocked(Guard& lock) {
    woken_.store(false, std::memory_order_relaxed);
    running_ = true;
    lock.unlock();
    const NextAction next = run_once_();
    lock.lock();
    running_ = false;
    if (stopped_) changed_.notify_all();
    if (next == NextAction::Yield) woken_.store(true, std::memory_order_relaxed);
    return next;
  }

  void run_shared() {
    Guard lock(mutex_);
    while (!stopped_) {
      run_unlocked(lock);
      if (!woken_) break;
      if (!stopped_ && schedule()) return;
    }
    scheduled_ = false;
  }

  void run_own() {
    Guard lock(mutex_);
    while (!stopped_) {
      const NextAction next = run_unlocked(lock);
      if (woken_) continue;
      if (next == NextAction::Retire) break;
      if (next == NextAction::SleepBriefly) {
        sleeping_ = true;
        changed_.wait_for(lock, brief_sleep, [&] { return woken_ || stopped_; });
        sleeping_ = false;
      } else if (!await_wake(lock)) {
        break;
      }
    }
    scheduled_ = false;
  }

  bool await_wake(Guard& lock) {
    using std::chrono::steady_clock;
    if (spin_.begin(steady_clock::now(), spin_limit_)) {
      lock.unlock();
      while (!woken_.load(std::memory_order_relaxed) && spin_.keep_polling(steady_clock::now())) {
        std::this_thread::yield();  // the event loop may need this very core
      }
      spin_.end();
      lock.lock();
    }
    sleeping_ = true;
    changed_.wait(lock, [&] { return woken_ || stopped_ || retiring_; });
    sleeping_ = false;
    return woken_;
  }

  const Duration spin_limit_;
  Spin spin_;  // for the thread that runs the function

  Mutex mutex_;  // guards all that follows; `woken_` is also polled without it
  std::condition_variable_any changed_;
  boost::asio::any_io_executor shared_;
  ThreadGroup& threads_;
  const RunOnce run_once_;
  std::atomic<bool> woken_ = false;
  bool scheduled_ = false;  // there is a thread, or a posted job
  bool running_ = false;
  bool sleeping_ = false;
  bool retiring_ = false;
  bool stopped_ = false;
  const ForkHandler at_fork_{[this] { reset_in_child(); }};
};

WorkerThread::WorkerThread(boost::asio::any_io_executor shared, ThreadGroup& threads,
                           RunOnce run_once, Duration spin)
    : state_(std::make_shared<State>(std::move(shared), threads, std::move(run_once), spin)) {}

bool WorkerThread::wake() noexcept { return state_->wake(); }
void WorkerThread::retire() noexcept { state_->retire(); }
void WorkerThread::stop() noexcept { state_->stop(); }

}  // namespace copool::detail
