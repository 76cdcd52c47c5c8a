#pragma once

#include "pool/engine.hpp"
#include "postgres/link.hpp"

#include <copool/pool/pool.hpp>
#include <copool/postgres/pool.hpp>

namespace copool::detail {

/// The pools of one `open`.
struct PgServers {
  const std::shared_ptr<PoolEngine>& primary() const noexcept { return engine(0); }
  const std::shared_ptr<PoolEngine>& engine(std::size_t i) const noexcept {
    return PoolHandle::of(pools[i]).engine();
  }
  std::size_t replicas() const noexcept { return pools.size() - 1; }

  /// The primary's, and then the replicas'.
  std::vector<Pool<PgLink>> pools;
};

/// The state of a `PgPool`: its servers, and the calls that are running. Thread-safe.
class PgCore final : public Tenant, public std::enable_shared_from_this<PgCore> {
 public:
  PgCore(PgPoolOptions options, std::source_location where)
      : options_(std::move(options)), made_at_(where) {}
  /// Call once, before anything else.
  void attach(const asio::any_io_executor& executor);

  static asio::awaitable<Result<void>> open(std::shared_ptr<PgCore> self);
  static asio::awaitable<Result<void>> close(std::shared_ptr<PgCore> self);
  PgPoolMetrics metrics() const;

  /// Null unless the pool is open.
  std::shared_ptr<const PgServers> servers() const;
  std::size_t next_turn() noexcept { return turn_.fetch_add(1, std::memory_order_relaxed); }

  /// Sends a call that has a connection to that connection's thread, under its run deadline.
  Result<void> begin_run(PgCallBase& call);
  void end_run(PgCallBase& call);
  /// Stops the call's statement. False if the call is not running.
  bool interrupt(PgCallBase& call, Stop why);

  /// Notes a call in its request's scope.
  ScopedUse note(RequestScope& scope, PgAccess access, std::source_location where) const;

  const PgPoolOptions& options() const noexcept { return options_; }
  const Strictness& strictness() const noexcept { return strictness_; }
  TimePoint now() const noexcept { return clock_->now(); }
  DbError error(DbError::Kind kind, std::string_view text) const {
    return {kind, fmt::format("{}: {}", options_.name, text)};
  }
  DbError not_open() const { return error(DbError::Closed, "it is not open"); }
  DbError context_gone() const { return error(DbError::Closed, "its context was destroyed"); }

 private:
  enum class Phase : std::uint8_t { Closed, Opening, Open };

  Result<std::shared_ptr<const PgServers>> begin_opening();
  /// False if a `close` came first.
  bool end_opening(const PgServers& servers, bool succeeded);
  /// `call` is out of the queue, and goes back in.
  void halt(PgCallBase& call, Stop why) REQUIRES(mutex_);
  void ring();
  void evict() noexcept override;

  Tenants::Tenancy tenancy_;
  const PgPoolOptions options_;
  const Log log_{options_.logger, options_.name};
  const Strictness strictness_{options_.strict, log_};
  const std::source_location made_at_;
  std::shared_ptr<Clock> clock_;
  std::atomic<std::size_t> turn_ = 0;

  mutable Mutex mutex_;
  /// Both are dropped when the context is destroyed.
  asio::any_io_executor executor_ GUARDED_BY(mutex_);
  std::unique_ptr<Alarm> alarm_ GUARDED_BY(mutex_);
  Phase phase_ GUARDED_BY(mutex_) = Phase::Closed;
  /// Kept after a `close`, for the metrics and for a second `close` to wait on.
  std::shared_ptr<const PgServers> servers_ GUARDED_BY(mutex_);
  WaiterQueue running_ GUARDED_BY(mutex_);
};

}  // namespace copool::detail
