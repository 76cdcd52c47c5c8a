#include "core/async/completion_queue.hpp"

#include "core/async/time_slice.hpp"

#include <algorithm>
#include <boost/asio/defer.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/strand.hpp>
#include <boost/asio/thread_pool.hpp>
#include <cassert>
#include <vector>

namespace copool::detail {

/// One period of polling can follow another, and `io_context::poll` must return all the same.
constexpr Duration longest_polling = std::chrono::milliseconds(1);

asio::execution_context::id CompletionQueue::id;

CompletionQueue& CompletionQueue::of(const asio::any_io_executor& executor) {
  // use_service locks and searches, which is too slow for every call. The weak pointer tells a
  // context from a later one at the same address.
  struct Recent {
    const asio::execution_context* context = nullptr;
    std::weak_ptr<void> alive;
    CompletionQueue* loop = nullptr;
  };
  thread_local Recent recent;

  asio::execution_context& context = asio::query(executor, asio::execution::context);
  if (recent.context != &context || recent.alive.expired()) {
    if (!asio::has_service<CompletionQueue>(context)) {
      // Services shut down newest first, and our threads use these two until we have.
      std::ignore = asio::make_strand(executor);
      if (executor.target_type() != typeid(asio::thread_pool::executor_type)) {
        std::ignore = asio::steady_timer(executor);
      }
    }
    auto& loop = asio::use_service<CompletionQueue>(context);
    recent = {&context, loop.alive_, &loop};
  }
  return *recent.loop;
}

bool CompletionQueue::add(Operation& operation, const asio::any_io_executor& caller) {
  const bool direct = caller.target_type() == typeid(IoExecutor);
  if (!direct) {
    operation.executor_ = asio::prefer(caller, asio::execution::outstanding_work.tracked);
  }

  const Lock lock(pending_mutex_);
  if (refusing_) return false;
  if (direct && !work_) {
    if (!io_) io_.emplace(*caller.target<IoExecutor>());
    work_.emplace(*io_);
  }
  if (direct) polling_limit_ = std::max(polling_limit_, operation.polling_limit());
  pending_.push_back(operation);
  operation.completions_ = this;
  return true;
}

void CompletionQueue::remove(Operation& operation) noexcept {
  const Lock lock(pending_mutex_);
  pending_.erase(pending_.iterator_to(operation));
  if (pending_.empty()) work_.reset();
}

std::size_t CompletionQueue::deliver(std::span<Operation* const> operations) noexcept {
  Operation& first = *operations.front();
  const auto is_direct = [this](const Operation* one) {
    return one->completions_ == this && !one->executor_;
  };
  const bool direct = is_direct(&first);
  const std::span group(operations.begin(), direct ? std::ranges::find_if_not(operations, is_direct)
                                                   : operations.begin() + 1);
  asio::any_io_executor executor;
  {
    const Lock lock(inbox_mutex_);
    for (Operation* operation : group) {
      assert(!operation->delivered_ || fork_count() > 0);  // a fork marks those that it fails
      operation->delivered_ = true;
      if (direct || shutting_down_) inbox_.push_back(*operation);
    }
    if (shutting_down_) {
      delivered_.notify_all();
      return group.size();
    }
    if (!direct) {
      executor = std::move(first.executor_);
    } else if (std::exchange(batch_posted_, true)) {
      return group.size();
    }
    ++posting_;
  }
  if (direct) {
    post_batch();
  } else {
    asio::post(executor, [owned = std::unique_ptr<Operation>(&first)]() mutable {
      TimeSlice::of_this_thread().restart();
      complete(*owned.release());
    });
    executor = nullptr;
  }
  --posting_;
  return group.size();
}

void CompletionQueue::post_batch() {
  asio::post(*io_, [this] { run_batch(); });
}

void CompletionQueue::run_batch() {
  std::size_t count = 0;
  {
    const Lock pending_lock(pending_mutex_);
    const Lock inbox_lock(inbox_mutex_);
    ready_.splice_after(ready_.last(), inbox_);
    count = ready_.size();
    batch_posted_ = count > 1;
    if (count > 0) {
      spin_.end();
      polling_limit_ = Duration::zero();
    }
  }
  // The next batch is posted before this one runs. It lets another thread share the work, takes
  // over if a handler throws, and saves the workers from waking the loop meanwhile.
  if (count > 1) post_batch();

  TimeSlice& slice = TimeSlice::of_this_thread();
  for (slice.restart(); count > 0 && !slice.is_over(); --count) {
    Operation* operation = nullptr;
    {
      const Lock lock(pending_mutex_);
      if (ready_.empty()) break;
      operation = &ready_.front();
      ready_.pop_front();
      if (!ready_.empty()) prefetch_operation(&ready_.front());
    }
    complete(*operation);
  }
  begin_polling();
}

/// If the callers just resumed have made quick calls again, keeps the loop from sleeping until the
/// results come. It gains 57% on a lone caller's point reads.
void CompletionQueue::begin_polling() {
  const Lock lock(pending_mutex_);
  const Duration limit = std::exchange(polling_limit_, Duration::zero());
  if (limit == Duration::zero() || pending_.empty()) return;
  const TimePoint now = std::chrono::steady_clock::now();
  if (spin_.begin(now, limit) && !polling_since_) {
    polling_since_ = now;
    asio::defer(*io_, [this] { poll_once(); });
  }
}

/// Each poll is a handler of its own, so I/O and other handlers run between them. It is deferred,
/// since a post would wake the context's other threads. No delivery depends on it.
void CompletionQueue::poll_once() {
  for (int pause = 0; pause < 8; ++pause) cpu_pause();
  const Lock lock(pending_mutex_);
  const TimePoint now = std::chrono::steady_clock::now();
  if (spin_.active() && spin_.keep_polling(now) && now - *polling_since_ < longest_polling) {
    asio::defer(*io_, [this] { poll_once(); });
  } else {
    spin_.end();
    polling_since_.reset();
  }
}

void CompletionQueue::complete(Operation& operation) {
  operation.slot_.clear();
  operation.complete();
}

void CompletionQueue::reset_in_child() COPOOL_ANNOTATE(no_thread_safety_analysis) {
  std::construct_at(&threads_);  // those threads are not here, and can never be joined
  std::vector<Operation*> failed;
  for (Operation& operation : pending_) {
    // After a second fork, one that the first left to be delivered must not be listed again.
    if (operation.delivered_ || !operation.fail_after_fork()) continue;
    operation.delivered_ = true;
    failed.push_back(&operation);
  }
  if (!failed.empty()) ForkHandler::defer([failed] { Operation::deliver(failed); });
}

void CompletionQueue::notify_fork(asio::execution_context::fork_event event) {
  if (event == asio::execution_context::fork_child) ForkHandler::run_deferred();
}

void CompletionQueue::shutdown() {
  ForkHandler::run_deferred();
  {
    const Lock lock(inbox_mutex_);
    shutting_down_ = true;
  }
  while (posting_ > 0) std::this_thread::yield();
  std::vector<Operation*> pending;
  Fifo abandoned;
  {
    const Lock lock(pending_mutex_);
    refusing_ = true;
    for (Operation& operation : pending_) pending.push_back(&operation);
    abandoned.swap(ready_);
  }
  // Last first, so that stopping a running call does not let a queued one start.
  for (std::size_t i = pending.size(); i > 0; --i) pending[i - 1]->cancel(Stop::ContextDestroyed);
  shutdown_listeners_->notify_all();
  {
    const Lock lock(inbox_mutex_);
    for (const Operation* operation : pending) {
      while (!operation->delivered_) delivered_.wait(inbox_mutex_);
    }
    abandoned.splice_after(abandoned.last(), inbox_);
  }
  threads_.join();

  abandoned.clear_and_dispose(std::default_delete<Operation>());
  const Lock lock(pending_mutex_);
  work_.reset();
}

}  // namespace copool::detail
