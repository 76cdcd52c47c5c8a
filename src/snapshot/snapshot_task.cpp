#include "snapshot/snapshot_task.hpp"

#include "core/errors.hpp"
#include "sqlite/connection/open_files.hpp"

namespace copool::detail {

SnapshotTaskQueue::SnapshotTaskQueue(const asio::any_io_executor& executor,
                                     const asio::any_io_executor& blocking)
    : binding_(executor), queue_(blocking, binding_.threads()) {
  if (blocking) blocking_binding_.emplace(blocking);
}

std::shared_ptr<SnapshotTaskQueue> SnapshotTaskQueue::create(
    const asio::any_io_executor& executor, const asio::any_io_executor& blocking) {
  auto tasks = std::make_shared<SnapshotTaskQueue>(executor, blocking);
  const auto bind = [&](ContextBinding& binding) {
    binding.on_shutdown(tasks, [&queue = tasks->queue_, &binding] {
      queue.shut_down();
      binding.drop_executor();
    });
  };
  bind(tasks->binding_);
  if (tasks->blocking_binding_) bind(*tasks->blocking_binding_);
  return tasks;
}

void SnapshotTask::start() noexcept {
  prepare_sqlite_for_fork();
  if (std::shared_ptr(tasks_)->queue().post(*this)) return;
  status = std::unexpected(DbError(DbError::Other, "cannot start a thread"));
  deliver();
}

void SnapshotTask::cancel(Stop why) noexcept {
  std::shared_ptr(tasks_)->queue().cancel(*this, why);
}

bool SnapshotTask::fail_after_fork() noexcept {
  std::construct_at(&status, std::unexpect, interrupted_by_fork(/*writes=*/true));
  return true;
}

void SnapshotTask::run() noexcept {
  ran_ = true;
  status = attempt([&] { return invoke(stop); });
}

void SnapshotTask::finish() noexcept {
  if (!ran_) status = std::unexpected(stop_error(stop.reason()));
  deliver();
}

}  // namespace copool::detail
