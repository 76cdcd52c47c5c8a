#include "core/strand.hpp"

#include "core/bell.hpp"
#include "core/fork.hpp"
#include "core/mutex.hpp"
#include "core/spin.hpp"
#include "core/thread_group.hpp"

#include <boost/asio/post.hpp>
#include <thread>

namespace copool::detail {

class Strand::State : public std::enable_shared_from_this<State> {
 public:
  State(boost::asio::any_io_executor shared, ThreadGroup& threads, Turn turn, Duration spin)
      : spin_limit_(usable_cores() > 1 ? spin : Duration::zero()),
        shared_(std::move(shared)),
        threads_(threads),
        turn_(std::move(turn)) {}

  bool wake() noexcept {
    std::unique_lock lock(mutex_);
    if (stopped_) return true;
    retiring_ = false;
    if (!scheduled_ && !schedule()) return false;
    const bool sleeping = sleeping_;
    woken_.store(true, std::memory_order_relaxed);
    lock.unlock();
    if (sleeping) changed_.ring();
    return true;
  }

  void retire() noexcept {
    const std::scoped_lock lock(mutex_);
    retiring_ = true;
    changed_.ring();
  }

  void stop() noexcept {
    std::unique_lock lock(mutex_);
    stopped_ = true;
    shared_ = nullptr;
    changed_.ring();
    changed_.wait(lock, [&] { return !in_turn_; });
  }

 private:
  using Guard = std::unique_lock<Mutex>;

  /// The thread is gone, so the next wake starts another.
  void reset_in_child() {
    std::construct_at(&mutex_);
    spin_ = {};
    scheduled_ = in_turn_ = sleeping_ = false;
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

  Rest take_turn(Guard& lock) {
    woken_.store(false, std::memory_order_relaxed);
    in_turn_ = true;
    lock.unlock();
    const Rest rest = turn_();
    lock.lock();
    in_turn_ = false;
    if (stopped_) changed_.ring();
    if (rest == Rest::Yield) woken_.store(true, std::memory_order_relaxed);
    return rest;
  }

  void run_shared() {
    Guard lock(mutex_);
    while (!stopped_) {
      take_turn(lock);
      if (!woken_) break;
      if (!stopped_ && schedule()) return;
    }
    scheduled_ = false;
  }

  void run_own() {
    Guard lock(mutex_);
    while (!stopped_) {
      const Rest rest = take_turn(lock);
      if (woken_) continue;
      if (rest == Rest::Retire) break;
      if (rest == Rest::Briefly) {
        sleeping_ = true;
        changed_.wait(lock, [&] { return woken_ || stopped_; }, brief_rest);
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
      while (!woken_.load(std::memory_order_relaxed) && spin_.goes_on(steady_clock::now())) {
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
  Spin spin_;  // for the strand's thread

  Mutex mutex_;  // guards all that follows; `woken_` is also polled without it
  Bell changed_;
  boost::asio::any_io_executor shared_;
  ThreadGroup& threads_;
  const Turn turn_;
  std::atomic<bool> woken_ = false;
  bool scheduled_ = false;  // there is a thread, or a posted job
  bool in_turn_ = false;
  bool sleeping_ = false;
  bool retiring_ = false;
  bool stopped_ = false;
  const ForkHandler at_fork_{[this] { reset_in_child(); }};
};

Strand::Strand(boost::asio::any_io_executor shared, ThreadGroup& threads, Turn turn, Duration spin)
    : state_(std::make_shared<State>(std::move(shared), threads, std::move(turn), spin)) {}

bool Strand::wake() noexcept { return state_->wake(); }
void Strand::retire() noexcept { state_->retire(); }
void Strand::stop() noexcept { state_->stop(); }

}  // namespace copool::detail
