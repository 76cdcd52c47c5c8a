#pragma once

#include <copool/pool/detail/checkout.hpp>

#include <variant>
#include <vector>

namespace copool::detail {

/// A caller that waits for the pool as a whole.
struct PoolWaiter {
  enum class Kind : std::uint8_t { Connects, Drain };

  /// Called exactly once, on any thread, with no lock held, with the number of connections made.
  virtual void complete(Result<std::size_t> outcome) noexcept = 0;

  Kind kind = Kind::Drain;
  TimePoint deadline = never;
  /// For `Connects`: it waits for those up to this number, of which `unfinished` are running.
  std::uint64_t last_connect = 0;
  std::size_t unfinished = 0;
  Result<std::size_t> so_far = 0;

 protected:
  ~PoolWaiter() = default;
};

/// A connect or a reset, which the `Connector` runs.
struct ConnectionTask : Waiter, std::enable_shared_from_this<ConnectionTask> {
  enum class Kind : std::uint8_t { Connect, Reset };

  Kind kind = Kind::Connect;
  /// Counts the connects.
  std::uint64_t number = 0;
  /// No other connect was running when this one began.
  bool began_alone = false;
  /// Who gets the connection or the error. The pool's lock guards it, and the `Waiter`.
  CheckoutRequest* requester = nullptr;

  // Used on the connector's strand.
  std::unique_ptr<PooledConnection> connection;
  asio::cancellation_signal signal;
  Stop stop = Stop::None;
  bool finished = false;
};

/// How a `ConnectionTask` ended.
struct TaskOutcome {
  Result<void> result = {};
  /// The server allows no more connections.
  bool at_server_limit = false;
  /// False for a task that was cancelled, or that the circuit breaker refused.
  bool worth_logging = false;
};

/// What the `PoolState` has decided, to be done in order once the lock is released.
struct PoolEffects {
  struct Grant {
    CheckoutRequest* request;
    PooledConnection* connection;
  };
  struct Refuse {
    CheckoutRequest* request;
    DbError error;
  };
  struct Complete {
    PoolWaiter* waiter;
    Result<std::size_t> outcome;
  };
  /// Followed by `PoolState::destroyed`.
  struct Destroy {
    std::unique_ptr<PooledConnection> connection;
  };
  struct StartTask {
    std::shared_ptr<ConnectionTask> task;
  };
  struct StopTask {
    std::weak_ptr<ConnectionTask> task;
    Stop why;
  };
  /// Call `PoolState::refill`.
  struct Refill {};
  struct Warn {
    std::string text;
  };
  struct LogError {
    std::string text;
  };
  using Action =
      std::variant<Grant, Refuse, Complete, Destroy, StartTask, StopTask, Refill, Warn, LogError>;

  void add(Action action) { actions.push_back(std::move(action)); }

  std::vector<Action> actions;
  /// `PoolState::next_deadline` may have changed.
  bool deadline_changed = false;
};

}  // namespace copool::detail
