#pragma once

#include "core/async/context_binding.hpp"
#include "core/errors.hpp"
#include "core/stats/pool_registry.hpp"
#include "pool/pool_impl.hpp"
#include "postgres/lag_monitor.hpp"
#include "postgres/worker.hpp"
#include "stream/stream_set.hpp"

#include <copool/pool/pool.hpp>
#include <copool/postgres/pool.hpp>

namespace copool::detail {

/// The pools of one `open`.
struct PgServers {
  const std::shared_ptr<PoolImpl>& primary() const noexcept { return impl(0); }
  const std::shared_ptr<PoolImpl>& impl(std::size_t i) const noexcept {
    return PoolHandle::of(pools[i]).impl();
  }
  std::size_t replicas() const noexcept { return pools.size() - 1; }
  /// Whether reads may use this server, for all that `max_replica_lag` says.
  bool is_current(std::size_t i) const noexcept { return i == 0 || !lag || lag->is_current(i); }
  /// Begins the drains.
  void close() const noexcept;

  /// The primary's, and then the replicas'.
  std::vector<PgTarget> targets;
  std::vector<Pool<PgWorker>> pools;
  std::optional<LagMonitor> lag;
};

/// The state of a `PgPool`: its servers, and the calls that are running. Thread-safe.
class PgPoolImpl final : public std::enable_shared_from_this<PgPoolImpl> {
 public:
  PgPoolImpl(asio::any_io_executor executor, PgPoolOptions options, std::source_location where)
      : binding_(std::move(executor)),
        context_(std::make_shared<PgPoolContext>(std::move(options))),
        made_at_(where) {}
  ~PgPoolImpl() { close_listeners(); }
  /// Call once, before anything else.
  void start();

  static asio::awaitable<Result<void>> open(std::shared_ptr<PgPoolImpl> self);
  static asio::awaitable<Result<void>> close(std::shared_ptr<PgPoolImpl> self);
  static asio::awaitable<Result<std::size_t>> warm_up(std::shared_ptr<PgPoolImpl> self,
                                                      std::size_t target);
  PgPoolMetrics metrics() const;

  std::shared_ptr<PgListenerImpl> listen(const std::vector<std::string>& channels);

  /// Null unless the pool is open.
  std::shared_ptr<const PgServers> servers() const;
  std::size_t next_turn() noexcept { return turn_.fetch_add(1, std::memory_order_relaxed); }

  /// Starts a call that has a connection, under its run deadline.
  Result<void> begin_run(PgCall& call);
  void end_run(PgCall& call);
  /// Stops the call's statement. False if the call is not running.
  bool interrupt(PgCall& call, Stop why);

  /// Notes a call in its request's scope.
  ScopedUse note(RequestScope& scope, bool may_use_replica, std::source_location where) const;

  CallStats& calls() const noexcept { return context_->calls; }
  StreamSet& streams() noexcept { return streams_; }
  const PgPoolOptions& options() const noexcept { return context_->options; }
  const Log& log() const noexcept { return context_->log; }
  /// Empty once its context is destroyed.
  const asio::any_io_executor& executor() const noexcept { return binding_.executor(); }
  TimePoint now() const noexcept { return binding_.now(); }
  DbError error(DbError::Kind kind, std::string_view text) const {
    return context_->error(kind, text);
  }
  DbError not_open() const { return error(DbError::Closed, "it is not open"); }

 private:
  enum class Phase : std::uint8_t { Closed, Opening, Open };
  class StoppedCalls;

  Result<std::shared_ptr<const PgServers>> begin_opening();
  /// Applies the migrations. `servers` outlives it, and so does the pool.
  asio::awaitable<Result<void>> migrate(const PgServers& servers);
  bool is_opening(const PgServers& servers) const;
  /// False if a `close` came first.
  bool end_opening(const PgServers& servers, bool succeeded);
  /// `call` is out of the queue, and goes back in.
  void stop_call(PgCall& call, Stop why, StoppedCalls& stopped) REQUIRES(mutex_);
  void on_alarm();
  std::vector<std::shared_ptr<PgListenerImpl>> live_listeners();
  void close_listeners();
  void on_shutdown() noexcept;

  /// Its executor is dropped under the lock when the context is destroyed, and so is the alarm.
  ContextBinding binding_;
  const std::shared_ptr<PgPoolContext> context_;
  const std::source_location made_at_;
  std::atomic<std::size_t> turn_ = 0;
  StreamSet streams_;
  const pool_registry::Registration registration_ = pool_registry::add(
      [context = context_](Inventory& all) { all.calls.push_back(context->calls.info()); });

  mutable Mutex mutex_;
  std::unique_ptr<Alarm> alarm_ GUARDED_BY(mutex_);
  Phase phase_ GUARDED_BY(mutex_) = Phase::Closed;
  /// Kept after a `close`, for the metrics and for a second `close` to wait on.
  std::shared_ptr<const PgServers> servers_ GUARDED_BY(mutex_);
  WaiterQueue running_ GUARDED_BY(mutex_);
  std::vector<std::weak_ptr<PgListenerImpl>> listeners_ GUARDED_BY(mutex_);
};

}  // namespace copool::detail
