#include "postgres/core.hpp"

namespace copool::detail {

PgCallBase::PgCallBase(std::shared_ptr<PgCore> core, PgAccess access, const CallOptions& options,
                       std::source_location called_at)
    : core_(std::move(core)), options_(options), access_(access) {
  checkout_timeout = timeout_or(options.checkout_timeout, core_->options().checkout_timeout);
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
  use_.enter();
  Result<void> status = link_of(loan_).session().run(
      {access_ == PgAccess::Write, options_.transaction, &stop_, &core_->strictness(), {where}},
      [this](PgConnection& db) { return invoke(db); });
  use_.end();
  core_->end_run(*this);
  if (!status && status.error().kind() == DbError::Cancelled && stop_.requested()) {
    if (stop_.reason() == Stop::TimedOut) server()->count_timeout();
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
                      describe(timeout_or(options_.timeout, core_->options().run_timeout))));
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

}  // namespace copool::detail
