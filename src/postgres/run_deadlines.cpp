// The calls of a `PgPool` that have a connection, and their run deadlines.

#include "postgres/pg_pool_impl.hpp"

namespace copool::detail {
namespace {

/// How long a server has to act on a cancel request before the socket is closed.
constexpr Duration grace = std::chrono::seconds(1);

}  // namespace

/// Takes stopped calls off the event loop when it is destroyed, which must be after the pool's lock
/// is released. A stop has to wait for the server's confirmation, and the loop may be gone.
class PgPoolImpl::StoppedCalls {
 public:
  StoppedCalls() = default;
  StoppedCalls(const StoppedCalls&) = delete;
  StoppedCalls& operator=(const StoppedCalls&) = delete;
  ~StoppedCalls() {
    for (const auto& call : calls_) call->move_to_thread();
  }

  void add(const PgWorker& worker) { calls_.push_back(worker.loop_call()); }

 private:
  std::vector<std::shared_ptr<PgLoopCall>> calls_;
};

ScopedUse PgPoolImpl::note(RequestScope& scope, bool may_use_replica,
                           std::source_location where) const {
  const auto& replicas = options().replicas;
  Resource resource = may_use_replica ? Resource{&replicas, options().name + " (replicas)",
                                                 options().max_size * replicas.size()}
                                      : Resource{this, options().name, options().max_size};
  return {&scope, std::move(resource), where, log()};
}

Result<void> PgPoolImpl::begin_run(PgCall& call) {
  const Duration timeout = timeout_or(call.options_.timeout, options().run_timeout);
  if (timeout == Duration::zero()) call.stop.request(Stop::TimedOut);
  call.running_.deadline = after(now(), timeout);

  // Once the lock is released, a stop may end the call and close its connection.
  const std::shared_ptr<PgLoopCall> loop_call = worker_of(call.lease_).loop_call();
  std::optional<PgLoopCall::Turn> turn;
  {
    const Lock lock(mutex_);
    if (!alarm_) return std::unexpected(context_destroyed());
    turn = loop_call->try_take(call, executor());
    if (!turn && !worker_of(call.lease_).queue().post(call)) {
      return std::unexpected(error(DbError::Acquire, "cannot start a thread for a connection"));
    }
    running_.push(call.running_);
    alarm_->fire_by(call.running_.deadline);
  }
  if (turn) loop_call->send(*turn);
  return {};
}

void PgPoolImpl::end_run(PgCall& call) {
  const Lock lock(mutex_);
  running_.remove(call.running_);
  if (phase_ != Phase::Open && running_.empty() && alarm_) alarm_->set(never);
}

bool PgPoolImpl::interrupt(PgCall& call, Stop why) {
  StoppedCalls stopped;
  const Lock lock(mutex_);
  if (!call.running_.queued()) return false;
  running_.remove(call.running_);
  stop_call(call, why, stopped);
  return true;
}

void PgPoolImpl::stop_call(PgCall& call, Stop why, StoppedCalls& stopped) {
  PgCall::Running& running = call.running_;
  call.stop.request(why);
  stopped.add(worker_of(call.lease_));
  if (call.stop.requested()) {
    Interrupter& interrupter = worker_of(call.lease_).session().interrupter();
    interrupter.interrupt();
    const TimePoint time = now();
    running.disconnect_at =
        std::min(running.disconnect_at, why == Stop::ContextDestroyed ? time : time + grace);
    if (running.disconnect_at <= time) interrupter.close_socket();
    running.deadline = running.disconnect_at <= time ? never : running.disconnect_at;
  } else {
    running.deadline = never;  // its COMMIT has started
  }
  running_.push(running);
  if (alarm_) alarm_->fire_by(running.deadline);
}

void PgPoolImpl::on_alarm() {
  StoppedCalls stopped;
  const Lock lock(mutex_);
  while (Waiter* due = running_.pop_expired(now())) {
    stop_call(*static_cast<PgCall::Running*>(due)->call, Stop::TimedOut, stopped);
  }
  if (alarm_) alarm_->set(running_.next_deadline());
}

void PgPoolImpl::on_shutdown() noexcept {
  StoppedCalls stopped;
  const Lock lock(mutex_);
  alarm_.reset();
  binding_.drop_executor();
  phase_ = Phase::Closed;
  if (servers_ && servers_->lag) servers_->lag->stop();
  for (std::size_t left = running_.size(); left > 0; --left) {
    stop_call(*static_cast<PgCall::Running*>(running_.pop())->call, Stop::ContextDestroyed,
              stopped);
  }
}

}  // namespace copool::detail
