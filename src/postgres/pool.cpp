#include "core/loop.hpp"
#include "postgres/core.hpp"
#include "postgres/dial.hpp"

namespace copool {
namespace detail {
namespace {

using namespace std::chrono_literals;

/// How long reads pass over a replica after a connect to it has failed.
constexpr Duration replica_rest = 5s;

/// One connect, on a thread that ends with it.
class Dial final : public Returning<Result<PgLink>> {
 public:
  Dial(PgTarget target, std::shared_ptr<SchemaVersion> schema, ThreadGroup& threads)
      : target_(std::move(target)), schema_(std::move(schema)), threads_(threads) {}

 private:
  void start() noexcept override {
    try {
      threads_.spawn([this] { run(); });
    } catch (...) {
      fail();
    }
  }

  void run() noexcept {
    try {
      Result<PgHandle> handle = dial(target_, stop_);
      if (!handle) throw SqlError(std::move(handle.error()));
      link_.emplace(std::in_place, std::make_unique<PgSession>(std::move(*handle), schema_),
                    threads_);
    } catch (...) {
      return fail();
    }
    deliver();
  }

  void fail() noexcept {
    const DbError error = current_error("the connect");
    link_.emplace(std::unexpect, error.exception() ? error.with_kind(DbError::Acquire) : error);
    deliver();
  }

  void cancel(Stop why) noexcept override { stop_.request(why); }
  Result<PgLink> take_result() override { return std::move(*link_); }

  const PgTarget target_;
  const std::shared_ptr<SchemaVersion> schema_;
  ThreadGroup& threads_;
  StopFlag stop_;
  std::optional<Result<PgLink>> link_;
};

/// Server 0 is the primary.
Result<PgTarget> make_target(const PgPoolOptions& options, std::size_t server) {
  const bool is_replica = server > 0;
  Result<PgSettings> settings = parse_connection_string(
      is_replica ? options.replicas[server - 1] : options.primary, is_replica, options.name);
  if (!settings) {
    return std::unexpected(settings.error().with_context(
        fmt::format("{}: the option {} is not a usable connection string", options.name,
                    is_replica ? fmt::format("replicas[{}]", server - 1) : "primary")));
  }
  // Short enough to leave the caller time for the next host.
  const Duration half = options.checkout_timeout / 2;
  return PgTarget{std::move(*settings), is_replica, half > 0s && half < 2s ? half : 2s};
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
                                   .open_for = replica_rest,
                                   .name = pool.name,
                                   .logger = pool.logger},
                                  where);
  }
  return pool;
}

void close_all(const PgServers& servers) {
  for (std::size_t i = 0; i < servers.pools.size(); ++i) servers.engine(i)->close();
}

}  // namespace

void PgCore::attach(const asio::any_io_executor& executor) {
  Loop& loop = Loop::of(executor);
  clock_ = loop.clock();
  tenancy_ = loop.tenants().admit(weak_from_this());
  const Lock lock(mutex_);
  executor_ = executor;
  alarm_ = clock_->make_alarm(executor, [weak = weak_from_this()] {
    if (const auto core = weak.lock()) core->ring();
  });
}

Result<std::shared_ptr<const PgServers>> PgCore::begin_opening() {
  if (options_.run_timeout <= 0s) {
    return std::unexpected(error(DbError::Other, "the option run_timeout must be positive"));
  }
  auto servers = std::make_shared<PgServers>();
  const auto schema = std::make_shared<SchemaVersion>();

  const Lock lock(mutex_);
  if (!executor_) return std::unexpected(context_gone());
  if (phase_ != Phase::Closed) {
    return std::unexpected(error(DbError::Interact, "it is already open"));
  }
  for (std::size_t server = 0; server <= options_.replicas.size(); ++server) {
    Result<PgTarget> target = make_target(options_, server);
    if (!target) return std::unexpected(std::move(target.error()));
    servers->pools.emplace_back(
        executor_,
        [to = std::move(*target), schema, &threads = Loop::of(executor_).threads()] {
          return await_operation<Dial>(to, schema, threads);
        },
        make_pool_options(executor_, options_, server, made_at_), Hooks<PgLink>(), made_at_);
  }
  phase_ = Phase::Opening;
  servers_ = servers;
  return servers;
}

bool PgCore::end_opening(const PgServers& servers, bool succeeded) {
  const Lock lock(mutex_);
  if (phase_ != Phase::Opening || servers_.get() != &servers) return false;
  phase_ = succeeded ? Phase::Open : Phase::Closed;
  if (!succeeded) return true;
  for (std::size_t i = 0; i < servers.pools.size(); ++i) servers.engine(i)->start();
  return true;
}

asio::awaitable<Result<void>> PgCore::open(std::shared_ptr<PgCore> self) {
  const Result<std::shared_ptr<const PgServers>> servers = self->begin_opening();
  if (!servers) co_return std::unexpected(servers.error());

  // Closes what has not opened, even if the coroutine is destroyed half way.
  const std::shared_ptr<void> undo(nullptr, [core = self.get(), opening = servers->get()](void*) {
    if (core->end_opening(*opening, /*succeeded=*/false)) close_all(*opening);
  });

  const std::size_t wanted = std::max<std::size_t>(self->options_.min_idle, 1);
  const Result<std::size_t> made = co_await (*servers)->pools.front().warm_up(wanted);
  if (!made && made.error().kind() != DbError::Draining) co_return std::unexpected(made.error());
  if (!self->end_opening(**servers, /*succeeded=*/true)) {
    co_return std::unexpected(self->error(DbError::Closed, "it was closed while it opened"));
  }
  co_return Result<void>();
}

asio::awaitable<Result<void>> PgCore::close(std::shared_ptr<PgCore> self) {
  const std::shared_ptr<const PgServers> servers = [&core = *self] {
    const Lock lock(core.mutex_);
    core.phase_ = Phase::Closed;
    if (core.running_.empty() && core.alarm_) core.alarm_->set(never);
    return core.servers_;
  }();
  if (!servers) co_return Result<void>();

  close_all(*servers);
  const Duration limit = self->options_.run_timeout;
  const TimePoint deadline = after(after(self->now(), limit), limit);
  const asio::cancellation_state caller = co_await asio::this_coro::cancellation_state;
  for (const Pool<PgLink>& pool : servers->pools) {
    if (caller.cancelled() != asio::cancellation_type::none) {
      co_return std::unexpected(self->error(DbError::Cancelled, "the wait was cancelled"));
    }
    const Duration left = deadline == never ? no_timeout : deadline - self->now();
    Result<void> drained = co_await pool.drain(left);
    if (!drained) co_return drained;
  }
  co_return Result<void>();
}

std::shared_ptr<const PgServers> PgCore::servers() const {
  const Lock lock(mutex_);
  return phase_ == Phase::Open ? servers_ : nullptr;
}

PgPoolMetrics PgCore::metrics() const {
  PgPoolMetrics metrics{.replicas = std::vector<PoolMetrics>(options_.replicas.size())};
  const Lock lock(mutex_);
  for (std::size_t i = 0; servers_ && i < servers_->pools.size(); ++i) {
    (i == 0 ? metrics.primary : metrics.replicas[i - 1]) = servers_->pools[i].metrics();
  }
  return metrics;
}

}  // namespace detail

PgPool::PgPool(const asio::any_io_executor& executor, PgPoolOptions options,
               std::source_location where)
    : core_(std::make_shared<detail::PgCore>(std::move(options), where)) {
  core_->attach(executor);
}

asio::awaitable<Result<void>> PgPool::open() const { return detail::PgCore::open(core_); }
asio::awaitable<Result<void>> PgPool::close() const { return detail::PgCore::close(core_); }
PgPoolMetrics PgPool::metrics() const { return core_->metrics(); }

}  // namespace copool
