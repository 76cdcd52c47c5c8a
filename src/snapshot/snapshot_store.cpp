#include <copool/snapshot/snapshot_store.hpp>

#include "snapshot/snapshot_folder.hpp"
#include "snapshot/snapshot_task.hpp"
#include "sqlite/maintenance_call.hpp"
#include "sqlite/storage/connect.hpp"

namespace copool {
namespace detail {
namespace {

template <class F>
auto await_task(const std::shared_ptr<SnapshotTaskQueue>& tasks, F work) {
  return await_operation<SnapshotTaskOf<F>>(std::move(work), tasks);
}

void start_background_reconcile(const std::shared_ptr<SnapshotTaskQueue>& tasks,
                                const std::shared_ptr<SnapshotFolder>& folder) {
  if (!tasks->executor()) return;
  auto work = [folder](const StopFlag& stop) {
    const Result<ReconcileReport> report = attempt([&] { return folder->reconcile(stop); });
    if (stop.requested()) return;
    if (!report) return folder->log().warn("reconcile failed: {}", report.error().message());
    for (const std::string& problem : report->skipped) folder->log().warn("{}", problem);
  };
  initiate(make_operation<SnapshotTaskOf<decltype(work)>>(std::move(work), tasks),
           [](const Result<void>&) {});
}

/// The reconcile is queued before the caller resumes, so that all later operations see its work.
asio::awaitable<Result<void>> open_store(asio::awaitable<Result<void>> open_folder,
                                         std::shared_ptr<SnapshotTaskQueue> tasks,
                                         std::shared_ptr<SnapshotFolder> folder) {
  Result<void> opened = co_await std::move(open_folder);
  if (opened) start_background_reconcile(tasks, folder);
  co_return opened;
}

}  // namespace

RestoreCall::RestoreCall(const std::shared_ptr<DbPoolImpl>& pool,
                         std::shared_ptr<SnapshotFolder> folder, std::string id,
                         OperationOptions options, std::source_location where)
    : Call(pool, {CallKind::Write,
                  false,
                  {.timeout = options.timeout, .checkout_timeout = options.timeout},
                  where}),
      folder_(std::move(folder)),
      id_(std::move(id)) {}

Result<void> RestoreCall::invoke(Connection& live) {
  const PoolContext& context = pool_->context();
  Session snapshot(parameters_for(context.options, folder_->find(id_), SQLITE_OPEN_READONLY));
  snapshot.set_stop_flag(&stop);
  configure(snapshot, context, Role::Reader);
  snapshot.transaction().begin_read();  // it ends when the session closes
  return snapshot.run_closure(SqlSource::Transaction, {request.where},
                              [&](Connection& db) { return invoke(db, live); });
}

}  // namespace detail

using detail::await_task;
using detail::StopFlag;

SnapshotStore::SnapshotStore(const DbPool& pool, std::filesystem::path folder)
    : impl_(detail::PoolAccess::impl(pool)),
      folder_(std::make_shared<detail::SnapshotFolder>(
          std::shared_ptr<const detail::PoolContext>(impl_->shared_from_this(), &impl_->context()),
          std::move(folder))),
      tasks_(detail::SnapshotTaskQueue::create(impl_->executor(), impl_->blocking_executor())) {}

asio::awaitable<Result<void>> SnapshotStore::open() const {
  return detail::open_store(
      await_task(tasks_, [folder = folder_](const StopFlag& stop) { folder->open(stop); }), tasks_,
      folder_);
}

asio::awaitable<Result<SnapshotInfo>> SnapshotStore::create(std::string label,
                                                            OperationOptions options,
                                                            Where where) const {
  auto work = [&pool = *impl_, folder = folder_, text = std::move(label)](
                  detail::Session& source, const detail::OperationContext& operation) {
    return folder->create(source, pool.database().path(), text, operation);
  };
  return detail::await_maintenance(impl_, options, where, std::move(work));
}

asio::awaitable<Result<std::vector<SnapshotInfo>>> SnapshotStore::list() const {
  return await_task(tasks_,
                    [folder = folder_](const StopFlag& stop) { return folder->list(stop); });
}

asio::awaitable<Result<void>> SnapshotStore::restore(std::string id,
                                                     OperationOptions options) const {
  auto replace = detail::make_replace(
      {.locate = [folder = folder_, wanted = std::move(id)] { return folder->find(wanted); },
       .edit = detail::format::drop_meta});
  return detail::await_operation<detail::LifecycleCall>(impl_, std::move(replace), options);
}

asio::awaitable<Result<void>> SnapshotStore::remove(std::string id) const {
  return await_task(tasks_, [folder = folder_, unwanted = std::move(id)](const StopFlag& stop) {
    folder->remove(unwanted, stop);
  });
}

asio::awaitable<Result<std::size_t>> SnapshotStore::prune(std::size_t keep) const {
  return await_task(
      tasks_, [folder = folder_, keep](const StopFlag& stop) { return folder->prune(keep, stop); });
}

asio::awaitable<Result<ReconcileReport>> SnapshotStore::reconcile() const {
  return await_task(tasks_,
                    [folder = folder_](const StopFlag& stop) { return folder->reconcile(stop); });
}

}  // namespace copool
