#pragma once

#include <copool/core/call_options.hpp>

#include <boost/asio/any_io_executor.hpp>
#include <cstdint>
#include <functional>
#include <memory>

namespace copool::detail {

class ThreadGroup;

/// What a `WorkerThread` does after its function returns.
enum class NextAction : std::uint8_t {
  Sleep,         ///< Wait for `wake`.
  SleepBriefly,  ///< Wait for `wake`, or for `brief_sleep` at most. Not on a shared executor.
  Yield,         ///< Run again, after other work on a shared executor.
  Retire,        ///< End the thread. A later `wake` starts a new one.
};

/// Runs one function whenever it is woken, off the event loop and never twice at once. It uses a
/// shared executor, or a thread of its own that starts when first needed. Thread-safe.
class WorkerThread {
 public:
  using RunOnce = std::function<NextAction()>;
  static constexpr Duration brief_sleep = std::chrono::microseconds(500);

  /// Runs on `shared` if that is not empty, and otherwise on a thread from `threads`, which polls
  /// for up to `spin` before it sleeps. `run_once` must not throw, and may outlive this object.
  WorkerThread(boost::asio::any_io_executor shared, ThreadGroup& threads, RunOnce run_once,
               Duration spin);
  WorkerThread(const WorkerThread&) = delete;
  WorkerThread& operator=(const WorkerThread&) = delete;
  ~WorkerThread() { retire(); }

  /// Makes the function run again after this call. False if no thread could be started.
  [[nodiscard]] bool wake() noexcept;
  /// Lets the thread end once it is idle.
  void retire() noexcept;
  /// Blocks until the function is not running, and never runs it again.
  void stop() noexcept;

 private:
  class State;
  std::shared_ptr<State> state_;
};

}  // namespace copool::detail
