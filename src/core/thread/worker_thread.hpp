#pragma once

#include <copool/core/call_options.hpp>

#include <boost/asio/any_io_executor.hpp>
#include <cstdint>
#include <functional>
#include <memory>

namespace copool::detail {

class ThreadGroup;

/// What a strand does after a turn.
enum class NextAction : std::uint8_t {
  Sleep,
  SleepBriefly,  ///< Take another turn after `WorkerThread::brief_sleep` at the latest. Own threads
                 ///< only.
  Yield,         ///< Take another turn, after others who share the executor.
  Retire,        ///< Give the thread back. A later wake starts a new one.
};

/// Runs one function, its turn, off the event loop and never twice at once: on a thread of its own
/// that starts when first needed, or on a shared executor. Thread-safe.
class WorkerThread {
 public:
  using RunOnce = std::function<NextAction()>;
  static constexpr Duration brief_sleep = std::chrono::microseconds(500);

  /// Runs on `shared` if that is not empty, else on a thread from `threads`. `run_once` must not
  /// throw, and holds its owner weakly: it may still be running when the strand is destroyed. A
  /// thread of its own polls for up to `spin` before it sleeps.
  WorkerThread(boost::asio::any_io_executor shared, ThreadGroup& threads, RunOnce run_once,
               Duration spin);
  WorkerThread(const WorkerThread&) = delete;
  WorkerThread& operator=(const WorkerThread&) = delete;
  ~WorkerThread() { retire(); }

  /// Has a turn begin after this call. False if the system had no thread to give.
  [[nodiscard]] bool wake() noexcept;
  /// Lets the thread end once it has no turn to take.
  void retire() noexcept;
  /// Blocks until a running turn has ended, and takes no more, for good.
  void stop() noexcept;

 private:
  class State;
  std::shared_ptr<State> state_;
};

}  // namespace copool::detail
