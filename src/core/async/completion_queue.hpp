#pragma once

#include "core/async/clock.hpp"
#include "core/async/shutdown_listeners.hpp"
#include "core/mutex.hpp"
#include "core/thread/fork.hpp"
#include "core/thread/spin.hpp"
#include "core/thread/thread_group.hpp"

#include <copool/core/detail/operation.hpp>

#include <boost/asio/execution_context.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/intrusive/list.hpp>
#include <boost/intrusive/slist.hpp>
#include <condition_variable>
#include <optional>

namespace copool::detail {

/// The Asio service that carries completions back to the callers on one execution context. It also
/// delays the context's destruction until no closure can still use a caller's coroutine frame.
class CompletionQueue final : public asio::execution_context::service {
 public:
  using key_type = CompletionQueue;
  static asio::execution_context::id id;

  explicit CompletionQueue(asio::execution_context& context) : service(context) {}
  static CompletionQueue& of(const asio::any_io_executor& executor);

  const std::shared_ptr<Clock>& clock() const noexcept { return clock_; }
  /// For tests, before any pool is made.
  void set_clock(std::shared_ptr<Clock> clock) { clock_ = std::move(clock); }

  ShutdownListeners& shutdown_listeners() noexcept { return *shutdown_listeners_; }
  /// Joined when the context is destroyed, after the shutdown listeners have run.
  ThreadGroup& threads() noexcept { return threads_; }

 private:
  friend Operation;
  friend OwnedOperation;
  using IoExecutor = asio::io_context::executor_type;

  /// Delivered operations in FIFO order.
  using Fifo =
      boost::intrusive::slist<Operation, boost::intrusive::cache_last<true>,
                              boost::intrusive::member_hook<Operation, Operation::DeliveryHook,
                                                            &Operation::delivery_hook_>>;

  /// Registers an operation that is about to start. False if the context is being destroyed.
  bool add(Operation& operation, const asio::any_io_executor& caller);
  void remove(Operation& operation) noexcept;
  /// Delivers the first of `operations`, and those after it that can go with it. Returns their
  /// count.
  std::size_t deliver(std::span<Operation* const> operations) noexcept;
  void post_batch();
  void run_batch();
  void begin_polling();
  void poll_once();
  static void complete(Operation& operation);
  void shutdown() override;
  void notify_fork(asio::execution_context::fork_event event) override;
  void reset_in_child();

  std::shared_ptr<Clock> clock_ = make_steady_clock();
  const std::shared_ptr<ShutdownListeners> shutdown_listeners_ =
      std::make_shared<ShutdownListeners>();
  const std::shared_ptr<void> alive_ = std::make_shared<char>();
  ThreadGroup threads_;
  /// Set once, by the first caller that runs directly on this `io_context`.
  std::optional<IoExecutor> io_;

  // The callers' side.
  alignas(cache_line) Mutex pending_mutex_;
  boost::intrusive::list<
      Operation, boost::intrusive::member_hook<Operation, boost::intrusive::list_member_hook<>,
                                               &Operation::pending_hook_>>
      pending_ GUARDED_BY(pending_mutex_);
  std::optional<asio::executor_work_guard<IoExecutor>> work_ GUARDED_BY(pending_mutex_);
  Fifo ready_ GUARDED_BY(pending_mutex_);
  bool refusing_ GUARDED_BY(pending_mutex_) = false;
  Spin spin_ GUARDED_BY(pending_mutex_);
  /// Set while `poll_once` is queued or running.
  std::optional<TimePoint> polling_since_ GUARDED_BY(pending_mutex_);
  /// The longest that an operation started since the last batch is worth polling for.
  Duration polling_limit_ GUARDED_BY(pending_mutex_) = Duration::zero();

  // The side of the threads that deliver.
  alignas(cache_line) Mutex inbox_mutex_;
  Fifo inbox_ GUARDED_BY(inbox_mutex_);
  bool batch_posted_ GUARDED_BY(inbox_mutex_) = false;
  bool shutting_down_ GUARDED_BY(inbox_mutex_) = false;
  /// Threads inside `asio::post`, which may touch the context after the handler has run.
  std::atomic<int> posting_ = 0;
  std::condition_variable_any delivered_;

  const ForkHandler at_fork_{[this] { reset_in_child(); },
                             {pending_mutex_, {inbox_mutex_, [this] { return posting_ == 0; }}}};
};

}  // namespace copool::detail
