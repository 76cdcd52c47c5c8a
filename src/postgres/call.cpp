#include "postgres/pg_pool_impl.hpp"

#include <algorithm>

namespace copool::detail {

PgCall::PgCall(std::shared_ptr<PgPoolImpl> pool, const PgRequest& request)
    : pool_(std::move(pool)),
      options_(request.options),
      access_(request.access),
      // A standby cannot run a serializable transaction.
      may_use_replica_(access_ == PgAccess::Read && !pool_->options().replicas.empty() &&
                       !options_.from_primary && options_.isolation != PgIsolation::Serializable) {
  checkout_timeout = timeout_or(options_.checkout_timeout, pool_->options().checkout_timeout);
  where = request.where;
  cancelled = &stop;
  running_.call = this;
  if (options_.scope != nullptr) use_ = pool_->note(*options_.scope, may_use_replica_, where);
}

const asio::any_io_executor& PgCall::default_executor() const noexcept { return pool_->executor(); }

const asio::any_io_executor& PgCall::executor_of(const PgPoolImpl& pool) noexcept {
  return pool.executor();
}

void PgCall::log_failure() const {
  pool_->log().warn("the read at {} failed: {}", describe(where), status.error());
}

void PgCall::report_end() noexcept {
  CallStats& calls = pool_->calls();
  if (!status) calls.count_error(status.error());
  if (!calls.has_hook()) return;
  calls.call_hook({access_ == PgAccess::Write, made_at_, where, status, facts, use_}, pool_->now());
}

void PgCall::start() noexcept {
  if (pool_->calls().has_hook()) made_at_ = pool_->now();
  servers_ = pool_->servers();
  if (!servers_) return fail(pool_->not_open());
  if (const DbError* refusal = use_.refusal()) return fail(*refusal);
  if (may_use_replica_) {
    turn_ = pool_->next_turn();
    server_ = *choose_server();
  }
  servers_->impl(server_)->acquire(*this);
}

std::optional<std::size_t> PgCall::choose_server() const {
  const auto has_refused = [&](std::size_t server) {
    return std::ranges::find(refused_by_, server) != refused_by_.end();
  };
  std::optional<std::size_t> full;
  for (std::size_t i = 0, count = servers_->replicas(); i < count; ++i) {
    const std::size_t replica = 1 + (turn_ + i) % count;
    if (has_refused(replica) || !servers_->is_current(replica)) continue;
    if (servers_->impl(replica)->has_room()) return replica;
    if (!full) full = replica;
  }
  // A read queues for the primary only as a last resort, since writes would wait behind it.
  PoolImpl& primary = *servers_->primary();
  if (has_refused(0) || (full && !(primary.is_reachable() && primary.has_room()))) return full;
  return 0;
}

void PgCall::move_to(std::size_t server) noexcept {
  if (checkout_timeout != no_timeout) {
    checkout_timeout = std::max(*checkout_timeout - (pool_->now() - arrived), Duration::zero());
  }
  server_ = server;
  // The call may end, and take the server's pool with it, before `acquire` has returned.
  const std::shared_ptr<PoolImpl> impl = servers_->impl(server);
  impl->acquire(*this);
}

void PgCall::relieve_replicas() const noexcept {
  if (!servers_->is_current(server_)) return;
  PoolImpl& freed = *servers_->impl(server_);
  for (std::size_t replica = 1; replica <= servers_->replicas(); ++replica) {
    while (replica != server_ && freed.is_reachable() && freed.has_room()) {
      CheckoutRequest* const waiter = servers_->impl(replica)->take_waiter();
      if (waiter == nullptr) break;
      static_cast<PgCall*>(waiter)->move_to(server_);
    }
  }
}

void PgCall::refuse(DbError error) noexcept {
  if (error.kind() == DbError::Draining) error = pool_->not_open();
  const bool timed_out = error.kind() == DbError::Timeout;
  // After one timeout the other servers get no time, so that first one is the one to report.
  if (timed_out && !status && status.error().kind() == DbError::Timeout) error = status.error();

  std::optional<std::size_t> next;
  if (may_use_replica_ && (timed_out || error.kind() == DbError::Acquire)) {
    refused_by_.push_back(server_);
    next = choose_server();
  }
  if (!next) return fail(std::move(error));
  status = std::unexpected(std::move(error));
  move_to(*next);
}

void PgCall::grant(PooledConnection& connection) noexcept {
  lease_ = ErasedLease(servers_->impl(server_), connection);
  facts.started = connection.since;
  // The call may end, and take the pool with it, before `begin_run` has returned.
  const std::shared_ptr<PgPoolImpl> pool = pool_;
  if (Result<void> begun = pool->begin_run(*this); !begun) {
    lease_.end(/*reusable=*/false);
    fail(std::move(begun.error()));
  }
}

void PgCall::run() noexcept {
  PgSession& session = worker_of(lease_).session();
  if (!has_begun_) session.begin(PgLoopCall::describe_call(*this));
  use_.enter();
  status = session.resume([this](PgConnection& db) { return invoke(db); });
  use_.end();
  pool_->end_run(*this);

  if (!status && status.error().kind() == DbError::Cancelled && stop.requested()) {
    if (stop.reason() == Stop::TimedOut) servers_->impl(server_)->count_timeout();
    const DbError error = stop_error();
    status =
        std::unexpected(status.error().outcome_unknown() ? error.with_outcome_unknown() : error);
  }
  if (session.commit_timed_out()) servers_->impl(server_)->count_timeout();
  pool_->calls().note_run(access_ == PgAccess::Write, where, pool_->now() - facts.started,
                          &session.watch(), facts);
}

void PgCall::finish() noexcept {
  lease_.end(/*reusable=*/true);
  relieve_replicas();
  deliver();
}

DbError PgCall::stop_error() const {
  switch (stop.reason()) {
    case Stop::TimedOut:
      return pool_->error(
          DbError::Timeout,
          fmt::format("the call at {} ran past its timeout of {}", describe(where),
                      describe(timeout_or(options_.timeout, pool_->options().run_timeout))));
    case Stop::ContextDestroyed: return context_destroyed();
    default: return pool_->error(DbError::Cancelled, "the call was cancelled");
  }
}

void PgCall::fail(DbError error) noexcept {
  status = std::unexpected(std::move(error));
  deliver();
}

void PgCall::cancel(Stop why) noexcept {
  stop.request(why);
  if (pool_->interrupt(*this, why) || !servers_) return;
  for (std::size_t i = 0; i < servers_->pools.size(); ++i) {
    servers_->impl(i)->withdraw(static_cast<CheckoutRequest&>(*this));
  }
}

}  // namespace copool::detail
