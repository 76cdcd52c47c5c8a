#include "core/loop.hpp"

#include <algorithm>
#include <boost/asio/defer.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/strand.hpp>
#include <boost/asio/thread_pool.hpp>
#include <vector>

namespace copool::detail {

/// One spin can follow another, and `io_context::poll` must return all the same.
constexpr Duration longest_awake = std::chrono::milliseconds(1);

asio::execution_context::id Loop::id;

Loop& Loop::of(const asio::any_io_executor& executor) {
  // use_service locks and searches, which is too slow for every call. The weak pointer tells a
  // context from a later one at the same address.
  struct Recent {
    const asio::execution_context* context = nullptr;
    std::weak_ptr<void> alive;
    Loop* loop = nullptr;
  };
  thread_local Recent recent;

  asio::execution_context& context = asio::query(executor, asio::execution::context);
  if (recent.context != &context || recent.alive.expired()) {
    if (!asio::has_service<Loop>(context)) {
      // Services shut down newest first, and our threads use these two until we have.
      std::ignore = asio::make_strand(executor);
      if (executor.target_type() != typeid(asio::thread_pool::executor_type)) {
        std::ignore = asio::steady_timer(executor);
      }
    }
    Loop& loop = asio::use_service<Loop>(context);
    recent = {&context, loop.alive_, &loop};
  }
  return *recent.loop;
}

void Loop::Chain::push(Operation& operation) noexcept { append({&operation, &operation, 1}); }

void Loop::Chain::append(Chain other) noexcept {
  if (other.size == 0) return;
  (size == 0 ? head : tail->next_) = other.head;
  tail = other.tail;
  size += other.size;
}

Operation* Loop::Chain::pop() noexcept {
  if (size == 0) return nullptr;
  --size;
  return std::exchange(head, head->next_);
}

bool Loop::enlist(Operation& operation, const asio::any_io_executor& caller) {
  const bool direct = caller.target_type() == typeid(IoExecutor);
  if (!direct) {
    operation.executor_ = asio::prefer(caller, asio::execution::outstanding_work.tracked);
  }

  const Lock lock(roster_mutex_);
  if (refusing_) return false;
  if (direct && !work_) {
    if (!io_) io_.emplace(*caller.target<IoExecutor>());
    work_.emplace(*io_);
  }
  if (direct) worth_polling_ = std::max(worth_polling_, operation.worth_polling());
  roster_.push_back(operation);
  operation.loop_ = this;
  return true;
}

void Loop::strike(Operation& operation) noexcept {
  const Lock lock(roster_mutex_);
  roster_.erase(roster_.iterator_to(operation));
  if (roster_.empty()) work_.reset();
}

std::size_t Loop::deliver(std::span<Operation* const> operations) noexcept {
  Operation& first = *operations.front();
  const auto is_direct = [this](const Operation* one) {
    return one->loop_ == this && !one->executor_;
  };
  const bool direct = is_direct(&first);
  const std::span group(operations.begin(), direct ? std::ranges::find_if_not(operations, is_direct)
                                                   : operations.begin() + 1);
  asio::any_io_executor executor;
  {
    const Lock lock(inbox_mutex_);
    for (Operation* operation : group) {
      operation->delivered_ = true;
      if (direct || shutting_down_) inbox_.push(*operation);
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
      complete(*owned.release());
    });
    executor = nullptr;
  }
  --posting_;
  return group.size();
}

void Loop::post_batch() {
  asio::post(*io_, [this] { run_batch(); });
}

void Loop::run_batch() {
  std::size_t count = 0;
  {
    const Lock roster_lock(roster_mutex_);
    const Lock inbox_lock(inbox_mutex_);
    ready_.append(std::exchange(inbox_, {}));
    count = ready_.size;
    batch_posted_ = count > 1;
    if (count > 0) {
      spin_.end();
      worth_polling_ = Duration::zero();
    }
  }
  // The next batch is posted before this one runs. It lets another thread share the work, takes
  // over if a handler throws, and spares the strands a wake-up meanwhile.
  if (count > 1) post_batch();

  for (; count > 0; --count) {
    Operation* operation = nullptr;
    {
      const Lock lock(roster_mutex_);
      operation = ready_.pop();
      if (ready_.size > 0) prefetch_operation(ready_.head);
    }
    if (operation == nullptr) break;
    complete(*operation);
  }
  linger();
}

/// If the callers just resumed have made quick calls again, keeps the loop from sleeping until the
/// results come.
void Loop::linger() {
  const Lock lock(roster_mutex_);
  const Duration limit = std::exchange(worth_polling_, Duration::zero());
  if (limit == Duration::zero() || roster_.empty()) return;
  const TimePoint now = std::chrono::steady_clock::now();
  if (spin_.begin(now, limit) && !awake_since_) {
    awake_since_ = now;
    asio::defer(*io_, [this] { stay_awake(); });
  }
}

/// Each beat is a handler of its own, so I/O and other handlers run between them. It is deferred,
/// since a post would wake the context's other threads. No delivery depends on it.
void Loop::stay_awake() {
  for (int beat = 0; beat < 8; ++beat) relax();
  const Lock lock(roster_mutex_);
  const TimePoint now = std::chrono::steady_clock::now();
  if (spin_.active() && spin_.goes_on(now) && now - *awake_since_ < longest_awake) {
    asio::defer(*io_, [this] { stay_awake(); });
  } else {
    spin_.end();
    awake_since_.reset();
  }
}

void Loop::complete(Operation& operation) {
  operation.slot_.clear();
  operation.complete();
}

void Loop::reset_in_child() COPOOL_ANNOTATE(no_thread_safety_analysis) {
  std::construct_at(&threads_);  // those threads are not here, and can never be joined
  std::vector<Operation*> failed;
  for (Operation& operation : roster_) {
    // After a second fork, one that the first left to be delivered must not be listed again.
    if (operation.delivered_ || !operation.fail_after_fork()) continue;
    operation.delivered_ = true;
    failed.push_back(&operation);
  }
  if (!failed.empty()) ForkHandler::defer([failed] { Operation::deliver(failed); });
}

void Loop::notify_fork(asio::execution_context::fork_event event) {
  if (event == asio::execution_context::fork_child) ForkHandler::run_deferred();
}

void Loop::shutdown() {
  ForkHandler::run_deferred();
  {
    const Lock lock(inbox_mutex_);
    shutting_down_ = true;
  }
  while (posting_ > 0) std::this_thread::yield();
  std::vector<Operation*> pending;
  Chain abandoned;
  {
    const Lock lock(roster_mutex_);
    refusing_ = true;
    for (Operation& operation : roster_) pending.push_back(&operation);
    abandoned = std::exchange(ready_, {});
  }
  // Last first, so that stopping a running call does not let a queued one start.
  for (std::size_t i = pending.size(); i > 0; --i) pending[i - 1]->cancel(Stop::Abandoned);
  tenants_->evict_all();
  {
    const Lock lock(inbox_mutex_);
    for (const Operation* operation : pending) {
      while (!operation->delivered_) delivered_.wait(inbox_mutex_);
    }
    abandoned.append(std::exchange(inbox_, {}));
  }
  threads_.join();

  while (Operation* operation = abandoned.pop()) delete operation;
  const Lock lock(roster_mutex_);
  work_.reset();
}

}  // namespace copool::detail
