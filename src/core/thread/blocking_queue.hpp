#pragma once

#include "core/thread/worker_thread.hpp"

#include <copool/core/detail/blocking_job.hpp>

#include <optional>

namespace copool::detail {

/// Runs blocking jobs off the event loop, one at a time and in order. Thread-safe.
class BlockingQueue {
 public:
  /// Jobs run on `shared` if that is not empty, and otherwise on a thread from `threads`. With
  /// `idle_spin`, that thread polls so long for the next job and then sleeps. Without, it ends.
  BlockingQueue(boost::asio::any_io_executor shared, ThreadGroup& threads,
                std::optional<Duration> idle_spin = std::nullopt);

  /// False if no thread could be started, in which case the job is left untouched.
  [[nodiscard]] bool post(BlockingJob& job) noexcept;
  /// Sets the job's stop flag, and finishes the job now if it is still queued.
  void cancel(BlockingJob& job, Stop why) noexcept;
  /// Stops every job, also later ones, and blocks until the running one has finished.
  void shut_down() noexcept;

 private:
  struct State;

  const std::shared_ptr<State> state_;
  WorkerThread thread_;
};

}  // namespace copool::detail
