#pragma once

#include "core/stats/metrics_recorder.hpp"
#include "core/time.hpp"
#include "core/waiter_queue.hpp"
#include "pool/pool_effects.hpp"

#include <copool/pool/options.hpp>

#include <random>

namespace copool::detail {

/// What a pool holds.
enum class PoolContent : std::uint8_t {
  Connections,
  ResetConnections,  ///< Each is reset at check-in.
  Permits,           ///< A semaphore's, which hold nothing and need no connect.
};

/// Every decision of a `Pool<C>` or a `Semaphore`. It has no lock, thread, clock or I/O: each
/// method is told the time, and adds what must be done to `effects`.
///
/// pool_state.cpp has checkout and check-in, pool_state_tasks.cpp connects and resets, and
/// pool_state_timers.cpp deadlines, maintenance, warm-up and drain.
class PoolState {
 public:
  /// The time of a change, and its results.
  struct Change {
    TimePoint now;
    PoolEffects& effects;
  };

  PoolState(const PoolOptions& options, PoolContent content, MetricsRecorder& recorder);

  /// Leases a connection if that needs no wait, and otherwise returns null.
  PooledConnection* try_lease(Change change, std::source_location where);
  /// Returns a leased connection, or else queues or refuses the request and returns null.
  PooledConnection* acquire(Change change, CheckoutRequest& request);
  /// Refuses the request with `Cancelled`, if it is waiting in this pool.
  void withdraw(Change change, CheckoutRequest& request);
  /// Removes the first request that waits for a lease to end, if there is one.
  CheckoutRequest* take_waiter(Change change);
  /// Returns false if the connection must be reset first, and true if the check-in is complete.
  bool check_in(Change change, PooledConnection& connection, bool reusable);
  /// A `Destroy` effect has been carried out.
  void destroyed(Change change);
  /// Whether a checkout would now get an idle connection or start a connect.
  bool has_room() const { return !idle_.empty() || size_ < capacity(); }

  void connect_ended(Change change, ConnectionTask& task, const TaskOutcome& outcome);
  void reset_ended(Change change, ConnectionTask& task, bool reusable);
  /// For a task that was destroyed with its context.
  void forget_task(ConnectionTask& task);

  /// Starts maintenance, and the connects for `min_idle`.
  void start(Change change);
  /// Connects until there are `min_idle` idle connections.
  void refill(Change change);
  /// The waiter also waits for the connects that are already running.
  void warm_up(Change change, PoolWaiter& waiter, std::size_t target);
  /// Begins a drain, unless one has begun.
  void close(Change change);
  void await_drain(Change change, PoolWaiter& waiter, Duration timeout);
  void withdraw(Change change, PoolWaiter& waiter);
  /// Fails everyone who waits, since the pool's execution context is gone.
  void shut_down(Change change);

  /// Handles every deadline that has passed.
  void expire(Change change);
  TimePoint next_deadline() const;
  /// How long a connect that nobody waits for, or a reset, may take.
  static Duration task_timeout(const PoolOptions& options) noexcept;

  /// Asks the connection whether it is unfit for reuse. A throw means that it is.
  static bool is_dirty(const PooledConnection& connection, PoolEffects& effects) noexcept;

 private:
  /// A waiter's result, or nothing while it must go on waiting.
  using Verdict = std::optional<Result<std::size_t>>;

  /// In force from when the server refuses a connection for lack of room, until the pool has grown
  /// back to `max_size`, one connection at a time.
  struct ServerLimit {
    std::size_t size;
    /// When to try for one more.
    TimePoint retry;
    DbError cause;
  };

  PooledConnection* take_idle(Change change);
  void enqueue(Change change, CheckoutRequest& request);
  void dequeue(CheckoutRequest& request);
  void lease(Change change, PooledConnection& connection, std::source_location where,
             TimePoint asked);
  /// Leases a clean connection to `request`, else to the first waiter, or else makes it idle.
  void place(Change change, std::unique_ptr<PooledConnection> connection, CheckoutRequest* request);
  void refuse(Change change, CheckoutRequest& request, DbError why);
  void time_out(Change change, CheckoutRequest& request, bool connecting);
  void destroy(Change change, std::unique_ptr<PooledConnection> connection);
  /// Ends most changes: it connects for waiters, and completes a drain.
  void rebalance(Change change);

  void connect(Change change, CheckoutRequest* requester);
  void reset(Change change, std::unique_ptr<PooledConnection> connection);
  /// Notes that the server is full. Returns true if the connect's requester should go on waiting.
  bool lower_limit(Change change, const ConnectionTask& task, const DbError& cause);
  void raise_limit();

  void maintain(Change change);
  void refuse_all(Change change, DbError refusal);
  void complete_waiters(Change change, const std::function<Verdict(PoolWaiter&)>& verdict_for);

  /// The most connections and connects that there may be at present.
  std::size_t capacity() const { return server_limit_ ? server_limit_->size : options_.max_size; }
  bool is_expired(const PooledConnection& connection, TimePoint now) const noexcept;
  DbError error(DbError::Kind kind, std::string_view text) const;
  std::string_view noun() const noexcept {
    return content_ == PoolContent::Permits ? "permit" : "connection";
  }

  const PoolOptions& options_;
  const PoolContent content_;
  MetricsRecorder& recorder_;

  /// The error of every new call, once the pool takes no more.
  std::optional<DbError> refusal_;
  /// Connections in any state, and connects.
  std::size_t size_ = 0;
  std::size_t connecting_ = 0;
  std::size_t destroying_ = 0;
  /// The most recently used is last and is leased first, so that a surplus can expire.
  std::vector<std::unique_ptr<PooledConnection>> idle_;
  WaiterQueue leased_;
  /// Requests with a connect of their own. They all came before those in `waiting_`.
  WaiterQueue requesters_;
  /// Those of `requesters_` whose connect met the server's limit. They keep their place.
  std::vector<CheckoutRequest*> stalled_;
  WaiterQueue waiting_;
  std::optional<ServerLimit> server_limit_;
  /// Tasks that have not been told to stop.
  WaiterQueue tasks_;
  std::uint64_t last_connect_ = 0;
  std::vector<PoolWaiter*> pool_waiters_;
  TimePoint next_maintenance_ = never;
  std::minstd_rand jitter_{std::random_device{}()};
};

}  // namespace copool::detail
