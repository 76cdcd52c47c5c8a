#pragma once

#include "core/async/context_binding.hpp"
#include "core/thread/blocking_queue.hpp"

#include <copool/core/detail/closure_operation.hpp>

namespace copool::detail {

/// Runs a store's folder operations in order. It has a thread only while there are any.
class SnapshotTaskQueue {
 public:
  /// `blocking` may be empty.
  static std::shared_ptr<SnapshotTaskQueue> create(const asio::any_io_executor& executor,
                                                   const asio::any_io_executor& blocking);
  SnapshotTaskQueue(const asio::any_io_executor& executor, const asio::any_io_executor& blocking);

  /// Empty once its context is destroyed.
  const asio::any_io_executor& executor() const noexcept { return binding_.executor(); }
  BlockingQueue& queue() noexcept { return queue_; }

 private:
  ContextBinding binding_;
  std::optional<ContextBinding> blocking_binding_;
  BlockingQueue queue_;
};

/// One operation on the snapshot folder that does not need the pool's database.
class SnapshotTask : public Operation, private BlockingJob {
 public:
  explicit SnapshotTask(std::shared_ptr<SnapshotTaskQueue> tasks) : tasks_(std::move(tasks)) {}
  const asio::any_io_executor& default_executor() const noexcept final {
    return tasks_->executor();
  }

 protected:
  Result<void> status;

 private:
  virtual Result<void> invoke(const StopFlag& flag) = 0;

  void start() noexcept final;
  void cancel(Stop why) noexcept final;
  bool fail_after_fork() noexcept final;
  void run() noexcept final;
  void finish() noexcept final;

  const std::shared_ptr<SnapshotTaskQueue> tasks_;
  bool ran_ = false;
};

/// A `SnapshotTask` that calls `F(const StopFlag&)`.
template <class F>
using SnapshotTaskOf =
    ClosureOperation<SnapshotTask, F, ResultOf<F, const StopFlag>, const StopFlag>;

}  // namespace copool::detail
