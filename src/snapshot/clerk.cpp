#include "snapshot/clerk.hpp"

#include "sqlite/connection/open_files.hpp"
#include "sqlite/files/errors.hpp"

namespace copool::detail {
namespace {

void fail(Chore& chore, DbError error) {
  chore.status = std::unexpected(std::move(error));
  chore.deliver();
}

}  // namespace

const asio::any_io_executor& Chore::default_executor() const noexcept { return clerk_->home(); }
void Chore::start() noexcept { std::shared_ptr(clerk_)->submit(*this); }
void Chore::cancel(Stop why) noexcept { std::shared_ptr(clerk_)->cancel(*this, why); }

bool Chore::fail_after_fork() noexcept {
  forget_queue();
  std::construct_at(&status, std::unexpect, interrupted_by_fork(/*writes=*/true));
  return true;
}

void Clerk::reset_in_child() COPOOL_ANNOTATE(no_thread_safety_analysis) {
  std::construct_at(&queue_);
  running_ = nullptr;
}

std::shared_ptr<Clerk> Clerk::create(const asio::any_io_executor& home,
                                     const asio::any_io_executor& blocking) {
  auto clerk = std::make_shared<Clerk>();
  CompletionQueue& loop = CompletionQueue::of(home);
  clerk->lodger_.home = home;
  const auto turn = [weak = std::weak_ptr(clerk)] {
    const std::shared_ptr<Clerk> self = weak.lock();
    return self ? self->turn() : NextAction::Retire;
  };
  clerk->strand_.emplace(blocking, loop.threads(), turn, /*spin=*/Duration::zero());
  clerk->tenancies_ = {loop.tenants().admit(std::shared_ptr<Tenant>(clerk, &clerk->lodger_)),
                       loop.tenants().admit(clerk),
                       blocking ? CompletionQueue::of(blocking).tenants().admit(clerk) : nullptr};
  return clerk;
}

void Clerk::submit(Chore& chore) noexcept {
  prepare_sqlite_for_fork();
  std::optional<DbError> refusal;
  {
    const Lock lock(mutex_);
    if (evicted_) {
      refusal = stop_error(Stop::ContextDestroyed);
    } else if (strand_->wake()) {
      queue_.push(chore);
    } else {
      refusal.emplace(DbError::Other, "cannot start a thread");
    }
  }
  if (refusal) fail(chore, std::move(*refusal));
}

void Clerk::cancel(Chore& chore, Stop why) noexcept {
  {
    const Lock lock(mutex_);
    chore.stop.request(why);
    if (!chore.queued()) return;
    queue_.remove(chore);
  }
  fail(chore, stop_error(why));
}

Chore* Clerk::next() {
  const Lock lock(mutex_);
  return static_cast<Chore*>(queue_.pop());
}

void Clerk::set_running(Chore* chore) {
  const Lock lock(mutex_);
  running_ = chore;
  if (evicted_ && chore != nullptr) chore->stop.request(Stop::ContextDestroyed);
}

NextAction Clerk::turn() {
  Chore* const chore = next();
  if (chore == nullptr) return NextAction::Retire;
  set_running(chore);
  chore->status = attempt([&] { chore->run(); });
  set_running(nullptr);
  chore->deliver();
  return NextAction::Yield;
}

void Clerk::evict() noexcept {
  {
    const Lock lock(mutex_);
    evicted_ = true;
    if (running_ != nullptr) running_->stop.request(Stop::ContextDestroyed);
  }
  strand_->stop();
  while (Chore* chore = next()) fail(*chore, stop_error(Stop::ContextDestroyed));
}

}  // namespace copool::detail
