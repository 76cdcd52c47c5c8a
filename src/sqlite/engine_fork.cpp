// What becomes of a pool, and of its calls, in a child process.

#include "sqlite/db_pool_impl.hpp"

namespace copool::detail {
namespace {

/// Starts `object` afresh, without destroying what the parent's threads may have left half changed.
template <class T, class... Args>
void abandon_and_renew(T& object, Args&&... args) {
  std::construct_at(&object, std::forward<Args>(args)...);
}

}  // namespace

bool Call::fail_after_fork() noexcept {
  forget_queue();
  ticket = 0;
  std::construct_at(&status, std::unexpect, interrupted_by_fork(kind != CallKind::Read));
  return true;
}

bool LifecycleCall::fail_after_fork() noexcept {
  status = std::unexpected(interrupted_by_fork(/*writes=*/true));
  return true;
}

void DbPoolImpl::reset_in_child() COPOOL_ANNOTATE(no_thread_safety_analysis) {
  const bool at_rest =
      changes_.empty() && std::ranges::none_of(scheduler_.workers(),
                                               [](auto& worker) { return worker.job != nullptr; });
  // A database in memory has no locks, so the child can keep its copy.
  const bool keeps =
      at_rest && (!attached_ || (mode_ == JournalMode::Memory && !database().has_files()));
  const Scheduler::Gate gate = scheduler_.gate();

  new (&scheduler_) Scheduler(make_scheduler());
  abandon_and_renew(intake_);
  abandon_and_renew(syncs_);
  held_.clear();
  intake_open_ = change_strand_awake_ = false;
  if (keeps) return scheduler_.set_gate(gate);

  // Closing a connection here could roll back the parent's transaction, or delete its WAL.
  if (attached_) closed_by_fork_ = open_at_fork(path_);
  abandon_and_renew(current_, context_);
  abandon_and_renew(changes_);
  for (MetricsRecorder& recorder : context_.recorders) abandon_and_renew(recorder);
  attached_ = accepting_ = false;
  corrupt_ = false;
  damage_.reset();
  mode_ = JournalMode::Unknown;
  next_optimize_ = never;

  ForkHandler::defer([weak = weak_from_this()] {
    if (const std::shared_ptr<DbPoolImpl> impl = weak.lock()) impl->announce_fork();
  });
}

void DbPoolImpl::announce_fork() {
  context_.notifier->publish_state(/*open=*/false);
  const Step step(*this);
  changes_moved();
}

}  // namespace copool::detail
