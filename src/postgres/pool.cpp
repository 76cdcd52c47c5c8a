#include "migrations/step.hpp"
#include "postgres/listen/listen_connect.hpp"
#include "postgres/listen/listener.hpp"
#include "postgres/migrate.hpp"
#include "postgres/pg_pool_impl.hpp"
#include "postgres/worker_connect.hpp"

namespace copool {
namespace detail {
namespace {

using namespace std::chrono_literals;

/// How long reads pass over a replica after a connect to it has failed.
constexpr Duration replica_retry_delay = 5s;

/// What is wrong with the options that `Pool` does not check, if anything is.
std::optional<std::string> fault_in(const PgPoolOptions& options) {
  for (const auto& [name, value] : {std::pair{"run_timeout", options.run_timeout},
                                    {"commit_timeout", options.commit_timeout},
                                    {"stream_idle_timeout", options.stream_idle_timeout},
                                    {"max_replica_lag", options.max_replica_lag}}) {
    if (value <= 0s) return fmt::format("{} must be positive", name);
  }
  if (options.max_streams == 0) return "max_streams must be at least 1";
  if (options.slow_call < 0s) return "slow_call must not be negative";
  for (const auto& [name, value] : options.settings) {
    if (name.empty() || name.contains('\0') || value.contains('\0')) {
      return "settings has an empty name, or a NUL byte";
    }
    if (to_lower(name).starts_with("transaction_") && to_lower(name) != "transaction_timeout") {
      return fmt::format("settings cannot hold {0}: use default_{0}", name);
    }
  }
  return std::nullopt;
}

/// Server 0 is the primary.
Result<PgTarget> make_target(const std::shared_ptr<PgPoolContext>& shared, std::size_t server) {
  const PgPoolOptions& options = shared->options;
  const bool is_replica = server > 0;
  Result<ConnectionString> address =
      parse_connection_string(is_replica ? options.replicas[server - 1] : options.primary);
  if (!address) {
    return std::unexpected(address.error().with_context(
        fmt::format("{}: the option {} is not a usable connection string", options.name,
                    is_replica ? fmt::format("replicas[{}]", server - 1) : "primary")));
  }
  return PgTarget{shared, std::move(*address), is_replica};
}

PoolOptions make_pool_options(const asio::any_io_executor& executor, const PgPoolOptions& options,
                              std::size_t server, std::source_location where) {
  PoolOptions pool{.max_size = options.max_size,
                   .min_idle = options.min_idle,
                   .checkout_timeout = options.checkout_timeout,
                   .max_lifetime = options.max_lifetime,
                   .idle_timeout = options.idle_timeout,
                   .max_waiters = options.max_waiters,
                   .breaker = options.breaker,
                   .name = options.name,
                   .logger = options.logger};
  if (server > 0) {
    pool.name += fmt::format(" replica {}", server);
    pool.breaker = CircuitBreaker(executor,
                                  {.failure_threshold = 1,
                                   .open_for = replica_retry_delay,
                                   .name = pool.name,
                                   .logger = pool.logger},
                                  where);
  }
  return pool;
}

}  // namespace

void PgServers::close() const noexcept {
  if (lag) lag->stop();
  for (std::size_t i = 0; i < pools.size(); ++i) impl(i)->close();
}

void PgPoolImpl::start() {
  binding_.on_shutdown(weak_from_this(), [this] { on_shutdown(); });
  context_->on_primary_replaced = [weak = weak_from_this()] {
    const auto pool = weak.lock();
    if (!pool) return;
    for (const auto& listener : pool->live_listeners()) listener->reconnect();
  };
  const Lock lock(mutex_);
  alarm_ = binding_.make_alarm(weak_from_this(), [this] { on_alarm(); });
}

Result<std::shared_ptr<const PgServers>> PgPoolImpl::begin_opening() {
  if (const auto fault = fault_in(options())) {
    return std::unexpected(error(DbError::Other, "the option " + *fault));
  }
  try {
    check_migrations(options().migrations, options().migration_rules, DatabaseKind::Postgres);
  } catch (const SqlError& failure) {
    return std::unexpected(failure.error().with_context(options().name));
  }
  auto servers = std::make_shared<PgServers>();

  const Lock lock(mutex_);
  if (!executor()) return std::unexpected(context_destroyed());
  if (phase_ != Phase::Closed) {
    return std::unexpected(error(DbError::Interact, "it is already open"));
  }
  ThreadGroup& threads = binding_.threads();
  for (std::size_t server = 0; server <= options().replicas.size(); ++server) {
    Result<PgTarget> target = make_target(context_, server);
    if (!target) return std::unexpected(std::move(target.error()));
    servers->targets.push_back(*target);
    servers->pools.emplace_back(
        executor(), [to = std::move(*target), &threads] { return connect_worker(to, threads); },
        make_pool_options(executor(), options(), server, made_at_), Hooks<PgWorker>(), made_at_);
  }
  try {
    if (options().max_replica_lag != no_timeout && servers->replicas() > 0) {
      servers->lag.emplace(servers->targets, binding_.clock(), threads);
    }
  } catch (const std::system_error&) {
    return std::unexpected(error(DbError::Acquire, "cannot start a thread for max_replica_lag"));
  }
  phase_ = Phase::Opening;
  servers_ = servers;
  return servers;
}

asio::awaitable<Result<void>> PgPoolImpl::migrate(const PgServers& servers) {
  const Pool<PgWorker>& primary = servers.pools.front();
  const asio::cancellation_state caller = co_await asio::this_coro::cancellation_state;
  // Unlike a checkout, this fails at once with the cause if the server cannot be reached.
  const Result<std::size_t> made = co_await primary.warm_up(1);
  if (!made) co_return std::unexpected(made.error());
  const DbError cancelled = error(DbError::Cancelled, "the wait was cancelled");
  if (caller.cancelled() != asio::cancellation_type::none) co_return std::unexpected(cancelled);

  Result<Lease<PgWorker>> lease = co_await primary.get();
  if (!lease) co_return std::unexpected(lease.error());
  if (caller.cancelled() != asio::cancellation_type::none) co_return std::unexpected(cancelled);

  const std::function<bool()> wanted = [&] { return is_opening(servers); };
  const Result<bool> migrated = co_await migrate_primary(
      (*lease)->session(), servers.targets.front(), binding_.threads(), wanted);
  // A step may have changed what a session gets at its start, as ALTER ROLE ... SET does.
  if (migrated.value_or(true)) lease->discard();
  if (!migrated) co_return std::unexpected(migrated.error());
  if (caller.cancelled() != asio::cancellation_type::none) co_return std::unexpected(cancelled);
  co_return Result<void>();
}

bool PgPoolImpl::is_opening(const PgServers& servers) const {
  const Lock lock(mutex_);
  return phase_ == Phase::Opening && servers_.get() == &servers;
}

bool PgPoolImpl::end_opening(const PgServers& servers, bool succeeded) {
  const Lock lock(mutex_);
  if (phase_ != Phase::Opening || servers_.get() != &servers) return false;
  phase_ = succeeded ? Phase::Open : Phase::Closed;
  if (!succeeded) return true;
  for (std::size_t i = 0; i < servers.pools.size(); ++i) servers.impl(i)->start();
  return true;
}

asio::awaitable<Result<void>> PgPoolImpl::open(std::shared_ptr<PgPoolImpl> self) {
  const Result<std::shared_ptr<const PgServers>> servers = self->begin_opening();
  if (!servers) co_return std::unexpected(servers.error());

  // Closes what has not opened, even if the coroutine is destroyed half way.
  const std::shared_ptr<void> undo(nullptr, [pool = self.get(), opening = servers->get()](void*) {
    if (pool->end_opening(*opening, /*succeeded=*/false)) opening->close();
  });

  if (!self->options().migrations.empty()) {
    const Result<void> migrated = co_await self->migrate(**servers);
    if (!migrated && migrated.error().kind() != DbError::Draining) co_return migrated;
  }
  const std::size_t wanted = std::max<std::size_t>(self->options().min_idle, 1);
  const Result<std::size_t> made = co_await (*servers)->pools.front().warm_up(wanted);
  if (!made && made.error().kind() != DbError::Draining) co_return std::unexpected(made.error());
  if (!self->end_opening(**servers, /*succeeded=*/true)) {
    co_return std::unexpected(
        self->error(DbError::Closed, "it was closed before open had finished"));
  }
  co_return Result<void>();
}

asio::awaitable<Result<void>> PgPoolImpl::close(std::shared_ptr<PgPoolImpl> self) {
  const std::shared_ptr<const PgServers> servers = [&pool = *self] {
    const Lock lock(pool.mutex_);
    pool.phase_ = Phase::Closed;
    if (pool.running_.empty() && pool.alarm_) pool.alarm_->set(never);
    return pool.servers_;
  }();
  if (!servers) co_return Result<void>();

  servers->close();
  self->close_listeners();
  for (const std::shared_ptr<Stream>& stream : self->streams_.all()) {
    stream->end(self->error(DbError::Closed, "the stream was ended, because the pool was closed"));
  }
  const Duration limit = self->options().run_timeout;
  const TimePoint deadline = after(after(self->now(), limit), limit);
  const asio::cancellation_state caller = co_await asio::this_coro::cancellation_state;
  for (const Pool<PgWorker>& pool : servers->pools) {
    if (caller.cancelled() != asio::cancellation_type::none) {
      co_return std::unexpected(self->error(DbError::Cancelled, "the wait was cancelled"));
    }
    const Duration left = deadline == never ? no_timeout : deadline - self->now();
    Result<void> drained = co_await pool.drain(left);
    if (!drained) co_return drained;
  }
  co_return Result<void>();
}

asio::awaitable<Result<std::size_t>> PgPoolImpl::warm_up(std::shared_ptr<PgPoolImpl> self,
                                                         std::size_t target) {
  const std::shared_ptr<const PgServers> servers = self->servers();
  if (!servers) co_return std::unexpected(self->not_open());

  const asio::cancellation_state caller = co_await asio::this_coro::cancellation_state;
  std::size_t total = 0;
  for (const Pool<PgWorker>& pool : servers->pools) {
    if (caller.cancelled() != asio::cancellation_type::none) {
      co_return std::unexpected(self->error(DbError::Cancelled, "the wait was cancelled"));
    }
    const Result<std::size_t> made = co_await pool.warm_up(target);
    total += made.value_or(0);
    if (made) continue;
    const DbError::Kind kind = made.error().kind();
    if (kind == DbError::Draining) co_return std::unexpected(self->not_open());
    const bool unreachable = kind == DbError::Acquire || kind == DbError::Timeout;
    if (!unreachable || &pool == &servers->pools.front()) co_return made;
  }
  co_return total;
}

std::shared_ptr<PgListenerImpl> PgPoolImpl::listen(const std::vector<std::string>& channels) {
  if (const auto fault = fault_in_channels(channels)) {
    return std::make_shared<PgListenerImpl>(error(DbError::Other, *fault));
  }
  const Lock lock(mutex_);
  if (phase_ != Phase::Open) return std::make_shared<PgListenerImpl>(not_open());
  auto listener = std::make_shared<PgListenerImpl>(executor(), servers_->targets.front(), channels);
  listener->start();
  std::erase_if(listeners_, [](const auto& weak) { return weak.expired(); });
  listeners_.push_back(listener);
  return listener;
}

std::vector<std::shared_ptr<PgListenerImpl>> PgPoolImpl::live_listeners() {
  const Lock lock(mutex_);
  std::vector<std::shared_ptr<PgListenerImpl>> live;
  for (const auto& weak : listeners_) {
    if (auto listener = weak.lock()) live.push_back(std::move(listener));
  }
  return live;
}

void PgPoolImpl::close_listeners() {
  for (const auto& listener : live_listeners()) listener->close(not_open());
}

std::shared_ptr<const PgServers> PgPoolImpl::servers() const {
  const Lock lock(mutex_);
  return phase_ == Phase::Open ? servers_ : nullptr;
}

PgPoolMetrics PgPoolImpl::metrics() const {
  PgPoolMetrics metrics{.replicas = std::vector<PoolMetrics>(options().replicas.size())};
  const Lock lock(mutex_);
  for (std::size_t i = 0; servers_ && i < servers_->pools.size(); ++i) {
    (i == 0 ? metrics.primary : metrics.replicas[i - 1]) = servers_->pools[i].metrics();
  }
  return metrics;
}

}  // namespace detail

PgPool::PgPool(const asio::any_io_executor& executor, PgPoolOptions options,
               std::source_location where)
    : pool_(std::make_shared<detail::PgPoolImpl>(executor, std::move(options), where)) {
  pool_->start();
}

asio::awaitable<Result<void>> PgPool::open() const { return detail::PgPoolImpl::open(pool_); }
asio::awaitable<Result<void>> PgPool::close() const { return detail::PgPoolImpl::close(pool_); }

asio::awaitable<Result<std::size_t>> PgPool::warm_up(std::size_t target) const {
  return detail::PgPoolImpl::warm_up(pool_, target);
}

PgListener PgPool::listen(const std::vector<std::string>& channels) const {
  return PgListener(pool_->listen(channels));
}

PgPoolMetrics PgPool::metrics() const { return pool_->metrics(); }

std::vector<StatementStats> PgPool::statements() const {
  return pool_->calls().statements().costliest();
}

asio::any_io_executor PgPool::get_executor() const noexcept { return pool_->executor(); }

}  // namespace copool
