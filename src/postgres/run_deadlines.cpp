// The calls of a `PgPool` that have a connection, and their run deadlines.

#include "postgres/pg_pool_impl.hpp"

namespace copool::detail {
namespace {

/// How long a server has to act on a cancel request before the link is cut.
constexpr Duration grace = std::chrono::seconds(1);

}  // namespace

ScopedUse PgPoolImpl::note(RequestScope& scope, bool may_use_replica,
                           std::source_location where) const {
  const auto& replicas = options().replicas;
  Resource resource = may_use_replica ? Resource{&replicas, options().name + " (replicas)",
                                                 options().max_size * replicas.size()}
                                      : Resource{this, options().name, options().max_size};
  return {&scope, std::move(resource), where, log()};
}

Result<void> PgPoolImpl::begin_run(PgCallBase& call) {
  const Duration timeout = timeout_or(call.options_.timeout, options().run_timeout);
  if (timeout == Duration::zero()) call.stop_.request(Stop::TimedOut);
  call.running_.deadline = after(now(), timeout);

  const Lock lock(mutex_);
  if (!alarm_) return std::unexpected(context_gone());
  if (!worker_of(call.lease_).post([&call] { call.run(); })) {
    return std::unexpected(error(DbError::Acquire, "the system has no thread for a connection"));
  }
  running_.push(call.running_);
  alarm_->fire_by(call.running_.deadline);
  return {};
}

void PgPoolImpl::end_run(PgCallBase& call) {
  const Lock lock(mutex_);
  running_.remove(call.running_);
  if (phase_ != Phase::Open && running_.empty() && alarm_) alarm_->set(never);
}

bool PgPoolImpl::interrupt(PgCallBase& call, Stop why) {
  const Lock lock(mutex_);
  if (!call.running_.queued()) return false;
  running_.remove(call.running_);
  stop_call(call, why);
  return true;
}

void PgPoolImpl::stop_call(PgCallBase& call, Stop why) {
  PgCallBase::Running& running = call.running_;
  call.stop_.request(why);
  if (call.stop_.requested()) {
    Interrupter& interrupter = worker_of(call.lease_).session().interrupter();
    interrupter.interrupt();
    const TimePoint time = now();
    running.cut_at = std::min(running.cut_at, why == Stop::ContextDestroyed ? time : time + grace);
    if (running.cut_at <= time) interrupter.close_socket();
    running.deadline = running.cut_at <= time ? never : running.cut_at;
  } else {
    running.deadline = never;  // its COMMIT has started
  }
  running_.push(running);
  if (alarm_) alarm_->fire_by(running.deadline);
}

void PgPoolImpl::ring() {
  const Lock lock(mutex_);
  while (Waiter* due = running_.pop_expired(now())) {
    stop_call(*static_cast<PgCallBase::Running*>(due)->call, Stop::TimedOut);
  }
  if (alarm_) alarm_->set(running_.next_deadline());
}

void PgPoolImpl::evict() noexcept {
  const Lock lock(mutex_);
  alarm_.reset();
  executor_ = nullptr;
  phase_ = Phase::Closed;
  if (servers_ && servers_->lag) servers_->lag->stop();
  for (std::size_t left = running_.size(); left > 0; --left) {
    stop_call(*static_cast<PgCallBase::Running*>(running_.pop())->call, Stop::ContextDestroyed);
  }
}

}  // namespace copool::detail
