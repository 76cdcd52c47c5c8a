#include "postgres/core.hpp"

namespace copool::detail {
namespace {

/// How long a server has to act on a cancel request before the link is cut.
constexpr Duration grace = std::chrono::seconds(1);

/// About what it takes the event loop to wake, resume a caller and send its next call.
constexpr Duration link_spin = std::chrono::microseconds(60);

PgLink& link_of(const Loan& loan) noexcept { return SlotOf<PgLink>::in(*loan.slot()); }

}  // namespace

struct PgLink::Mailbox {
  Mutex mutex;
  std::move_only_function<void()> job GUARDED_BY(mutex);

  Rest run() {
    std::move_only_function<void()> taken;
    {
      const Lock lock(mutex);
      taken.swap(job);
    }
    if (taken) taken();
    return Rest::UntilWoken;
  }
};

PgLink::PgLink(PgConnection connection, ThreadGroup& threads)
    : connection_(std::move(connection)),
      mailbox_(std::make_shared<Mailbox>()),
      strand_(std::make_unique<Strand>(
          asio::any_io_executor(), threads, [box = mailbox_] { return box->run(); }, link_spin)) {}

bool PgLink::post(std::move_only_function<void()> job) {
  {
    const Lock lock(mailbox_->mutex);
    mailbox_->job = std::move(job);
  }
  return strand_->wake();
}

PgCallBase::PgCallBase(std::shared_ptr<PgCore> core, PgAccess access, const CallOptions& options,
                       std::source_location called_at)
    : core_(std::move(core)), options_(options), access_(access) {
  checkout_timeout = std::max(options.checkout_timeout.value_or(core_->options().checkout_timeout),
                              Duration::zero());
  where = called_at;
  stop = &stop_;
  running_.call = this;
  if (options.scope != nullptr) use_ = core_->note(*options.scope, access, where);
}

void PgCallBase::start() noexcept {
  servers_ = core_->servers();
  if (!servers_) return finish(std::unexpected(core_->not_open()));
  if (const DbError* hopeless = use_.refusal()) return finish(std::unexpected(*hopeless));
  if (access_ == PgAccess::Read && servers_->replicas() > 0) {
    replica_ = core_->next_turn();
    replicas_left_ = servers_->replicas();
  }
  server()->acquire(*this);
}

const std::shared_ptr<PoolEngine>& PgCallBase::server() const noexcept {
  if (replicas_left_ == 0) return servers_->primary();
  return servers_->engine(1 + (replica_ + replicas_left_) % servers_->replicas());
}

void PgCallBase::refuse(DbError error) noexcept {
  if (error.kind() == DbError::Draining) error = core_->not_open();
  const bool timed_out = error.kind() == DbError::Timeout;
  // After one timeout the other servers get no time, so that first one is the one to report.
  if (timed_out && !status_ && status_.error().kind() == DbError::Timeout) error = status_.error();
  if (replicas_left_ == 0 || (!timed_out && error.kind() != DbError::Acquire)) {
    return finish(std::unexpected(std::move(error)));
  }

  status_ = std::unexpected(std::move(error));
  --replicas_left_;
  if (checkout_timeout != no_timeout) {
    checkout_timeout = std::max(*checkout_timeout - (core_->now() - arrived), Duration::zero());
  }
  server()->acquire(*this);
}

void PgCallBase::grant(Slot& slot) noexcept {
  loan_ = Loan(server(), slot);
  // The call may end, and take the core with it, before `begin_run` has returned.
  const std::shared_ptr<PgCore> core = core_;
  if (Result<void> begun = core->begin_run(*this); !begun) {
    loan_.end(/*reusable=*/false);
    finish(std::move(begun));
  }
}

void PgCallBase::run() noexcept {
  PgConnection& connection = link_of(loan_).connection();
  use_.enter();
  Result<void> status = PgSession::of(connection)
                            .run({access_ == PgAccess::Write, options_.transaction, &stop_},
                                 [&] { return invoke(connection); });
  use_.end();
  core_->end_run(*this);
  if (!status && status.error().kind() == DbError::Cancelled && stop_.requested()) {
    const DbError error = stop_error();
    status =
        std::unexpected(status.error().outcome_unknown() ? error.with_outcome_unknown() : error);
  }
  loan_.end(/*reusable=*/true);
  finish(std::move(status));
}

DbError PgCallBase::stop_error() const {
  switch (stop_.reason()) {
    case Stop::TimedOut:
      return core_->error(
          DbError::Timeout,
          fmt::format("the call at {} ran past its timeout of {}", describe(where),
                      describe(options_.timeout.value_or(core_->options().run_timeout))));
    case Stop::Abandoned: return core_->context_gone();
    default: return core_->error(DbError::Cancelled, "the call was cancelled");
  }
}

void PgCallBase::finish(Result<void> status) noexcept {
  status_ = std::move(status);
  deliver();
}

void PgCallBase::cancel(Stop why) noexcept {
  stop_.request(why);
  if (core_->interrupt(*this, why) || !servers_) return;
  for (std::size_t i = 0; i < servers_->pools.size(); ++i) {
    servers_->engine(i)->withdraw(static_cast<Claim&>(*this));
  }
}

ScopedUse PgCore::note(RequestScope& scope, PgAccess access, std::source_location where) const {
  const auto& replicas = options_.replicas;
  Supply supply =
      access == PgAccess::Read && !replicas.empty()
          ? Supply{&replicas, options_.name + " (replicas)", options_.max_size * replicas.size()}
          : Supply{this, options_.name, options_.max_size};
  return {&scope, std::move(supply), where, Log(options_.logger, options_.name)};
}

Result<void> PgCore::begin_run(PgCallBase& call) {
  const Duration timeout = call.options_.timeout.value_or(options_.run_timeout);
  if (timeout <= Duration::zero()) call.stop_.request(Stop::TimedOut);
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
    Interrupter& interrupter = PgSession::of(link_of(call.loan_).connection()).interrupter();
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
  for (std::size_t left = running_.size(); left > 0; --left) {
    halt(*static_cast<PgCallBase::Running*>(running_.pop())->call, Stop::Abandoned);
  }
}

}  // namespace copool::detail
