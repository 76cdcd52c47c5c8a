#include <copool/snapshot/snapshot_store.hpp>

#include "snapshot/clerk.hpp"
#include "snapshot/snapshot_folder.hpp"
#include "sqlite/maintenance_call.hpp"
#include "sqlite/storage/connect.hpp"

namespace copool {
namespace detail {
namespace {

/// A chore that calls `work(folder, stop)`.
template <class T>
class ShelfChore : public Returning<Result<T>, Chore> {
 public:
  ShelfChore(const std::shared_ptr<Clerk>& clerk, std::shared_ptr<SnapshotFolder> folder,
             std::function<T(SnapshotFolder&, const StopFlag&)> work)
      : Returning<Result<T>, Chore>(clerk), folder_(std::move(folder)), work_(std::move(work)) {}

 protected:
  Result<T> take_result() override { return value_.take(std::move(this->status)); }

  const std::shared_ptr<SnapshotFolder> folder_;

 private:
  void run() override { or_throw(value_.keep(invoke_closure(work_, *folder_, this->stop))); }

  std::function<T(SnapshotFolder&, const StopFlag&)> work_;
  Pending<T> value_;
};

void reconcile_and_log(SnapshotFolder& folder, const StopFlag& stop) {
  const Result<ReconcileReport> report = attempt([&] { return folder.reconcile(stop); });
  if (stop.requested()) return;
  if (!report) return folder.log().warn("reconcile failed: {}", report.error().message());
  for (const std::string& problem : report->skipped) folder.log().warn("{}", problem);
}

/// Queues the reconcile before its own caller resumes, so that all later chores see its work.
class OpenChore final : public ShelfChore<void> {
 public:
  OpenChore(const std::shared_ptr<Clerk>& clerk, const std::shared_ptr<SnapshotFolder>& folder)
      : ShelfChore(clerk, folder, &SnapshotFolder::open) {}

 private:
  Result<void> take_result() override {
    if (status && default_executor()) {
      initiate(make_operation<ShelfChore>(clerk_, folder_, reconcile_and_log),
               [](const Result<void>&) {});
    }
    return ShelfChore::take_result();
  }
};

}  // namespace

RestoreCallBase::RestoreCallBase(const std::shared_ptr<DbPoolImpl>& impl,
                                 std::shared_ptr<SnapshotFolder> folder, std::string id,
                                 OperationOptions options, std::source_location where)
    : Call(impl, {CallKind::Write,
                  false,
                  {.timeout = options.timeout, .checkout_timeout = options.timeout},
                  where}),
      context_(impl->context()),
      folder_(std::move(folder)),
      id_(std::move(id)) {}

Result<void> RestoreCallBase::run(Connection& live) {
  Session snapshot(parameters_for(context_.options, folder_->find(id_), SQLITE_OPEN_READONLY));
  snapshot.set_stop_flag(&stop);
  configure(snapshot, context_, Role::Reader);
  snapshot.transaction().begin_read();
  return snapshot.run_closure(SqlSource::Transaction, {request.where},
                              [&](Connection& db) { return run_with(db, live); });
}

}  // namespace detail

using detail::await_operation;
using detail::OperationContext;
using detail::ShelfChore;
using detail::SnapshotFolder;
using detail::StopFlag;

SnapshotStore::SnapshotStore(const DbPool& pool, std::filesystem::path folder)
    : impl_(detail::PoolAccess::impl(pool)),
      folder_(std::make_shared<SnapshotFolder>(
          std::shared_ptr<const detail::PoolContext>(impl_->shared_from_this(), &impl_->context()),
          std::move(folder))),
      clerk_(detail::Clerk::create(impl_->executor(), impl_->blocking_executor())) {}

asio::awaitable<Result<void>> SnapshotStore::open() const {
  return await_operation<detail::OpenChore>(clerk_, folder_);
}

asio::awaitable<Result<SnapshotInfo>> SnapshotStore::create(std::string label,
                                                            OperationOptions options,
                                                            Where where) const {
  auto work = [&impl = *impl_, folder = folder_, text = std::move(label)](
                  detail::Session& source, const OperationContext& operation) {
    return folder->create(source, impl.database().path(), text, operation);
  };
  return detail::await_maintenance(impl_, options, where, std::move(work));
}

asio::awaitable<Result<std::vector<SnapshotInfo>>> SnapshotStore::list() const {
  return await_operation<ShelfChore<std::vector<SnapshotInfo>>>(clerk_, folder_,
                                                                &SnapshotFolder::list);
}

asio::awaitable<Result<void>> SnapshotStore::restore(std::string id,
                                                     OperationOptions options) const {
  auto swap = detail::make_replace(
      {.locate = [folder = folder_, wanted = std::move(id)] { return folder->find(wanted); },
       .edit = detail::format::drop_meta});
  return await_operation<detail::LifecycleCall>(impl_, std::move(swap), options);
}

asio::awaitable<Result<void>> SnapshotStore::remove(std::string id) const {
  return await_operation<ShelfChore<void>>(
      clerk_, folder_, [unwanted = std::move(id)](SnapshotFolder& folder, const StopFlag& stop) {
        folder.remove(unwanted, stop);
      });
}

asio::awaitable<Result<std::size_t>> SnapshotStore::prune(std::size_t keep) const {
  return await_operation<ShelfChore<std::size_t>>(
      clerk_, folder_,
      [keep](SnapshotFolder& folder, const StopFlag& stop) { return folder.prune(keep, stop); });
}

asio::awaitable<Result<ReconcileReport>> SnapshotStore::reconcile() const {
  return await_operation<ShelfChore<ReconcileReport>>(clerk_, folder_, &SnapshotFolder::reconcile);
}

}  // namespace copool
