// The calls of a `PgPool` that have a connection, and their run deadlines.

#include "postgres/core.hpp"

namespace copool::detail {
namespace {

/// How long a server has to act on a cancel request before the link is cut.
constexpr Duration grace = std::chrono::seconds(1);

}  // namespace

ScopedUse PgCore::note(RequestScope& scope, bool may_use_replica,
                       std::source_location where) const {
  const auto& replicas = options().replicas;
  Supply supply = may_use_replica ? Supply{&replicas, options().name + " (replicas)",
                                           options().max_size * replicas.size()}
                                  : Supply{this, options().name, options().max_size};
  return {&scope, std::move(supply), where, log()};
}

Result<void> PgCore::begin_run(PgCallBase& call) {
  const Duration timeout = timeout_or(call.options_.timeout, options().run_timeout);
  if (timeout == Duration::zero()) call.stop_.request(Stop::TimedOut);
  call.running_.deadline = after(now(), timeout);

  const Lock lock(mutex_);
  if (!alarm_) return std::unexpected(context_gone());
  if (!link_of(call.loan_).post([&call] { call.run(); })) {
    return std::unexpected(error(DbError::Acquire, "the system has no thread for a connection"));
  }
  running_.push(call.running_);
  alarm_->ring_by(call.running_.deadline);
  return {};
}

void PgCore::end_run(PgCallBase& call) {
  const Lock lock(mutex_);
  running_.remove(call.running_);
  if (phase_ != Phase::Open && running_.empty() && alarm_) alarm_->set(never);
}

bool PgCore::interrupt(PgCallBase& call, Stop why) {
  const Lock lock(mutex_);
  if (!call.running_.queued()) return false;
  running_.remove(call.running_);
  halt(call, why);
  return true;
}

void PgCore::halt(PgCallBase& call, Stop why) {
  PgCallBase::Running& running = call.running_;
  call.stop_.request(why);
  if (call.stop_.requested()) {
    Interrupter& interrupter = link_of(call.loan_).session().interrupter();
    interrupter.interrupt();
    const TimePoint time = now();
    running.cut_at = std::min(running.cut_at, why == Stop::Abandoned ? time : time + grace);
    if (running.cut_at <= time) interrupter.sever();
    running.deadline = running.cut_at <= time ? never : running.cut_at;
  } else {
    running.deadline = never;  // its COMMIT has started
  }
  running_.push(running);
  if (alarm_) alarm_->ring_by(running.deadline);
}

void PgCore::ring() {
  const Lock lock(mutex_);
  while (Waiter* due = running_.pop_expired(now())) {
    halt(*static_cast<PgCallBase::Running*>(due)->call, Stop::TimedOut);
  }
  if (alarm_) alarm_->set(running_.next_deadline());
}

void PgCore::evict() noexcept {
  const Lock lock(mutex_);
  alarm_.reset();
  executor_ = nullptr;
  phase_ = Phase::Closed;
  if (servers_ && servers_->lag) servers_->lag->stop();
  for (std::size_t left = running_.size(); left > 0; --left) {
    halt(*static_cast<PgCallBase::Running*>(running_.pop())->call, Stop::Abandoned);
  }
}

}  // namespace copool::detail
