#include <copool/snapshot/snapshot_store.hpp>

#include "snapshot/clerk.hpp"
#include "snapshot/shelf.hpp"
#include "sqlite/connect.hpp"
#include "sqlite/errand_call.hpp"

namespace copool {
namespace detail {
namespace {

/// A chore that calls `work(shelf, stop)`.
template <class T>
class ShelfChore : public Returning<Result<T>, Chore> {
 public:
  ShelfChore(const std::shared_ptr<Clerk>& clerk, std::shared_ptr<Shelf> shelf,
             std::function<T(Shelf&, const StopFlag&)> work)
      : Returning<Result<T>, Chore>(clerk), shelf_(std::move(shelf)), work_(std::move(work)) {}

 protected:
  Result<T> take_result() override { return value_.take(std::move(this->status)); }

  const std::shared_ptr<Shelf> shelf_;

 private:
  void run() override { or_throw(value_.keep(invoke_closure(work_, *shelf_, this->stop))); }

  std::function<T(Shelf&, const StopFlag&)> work_;
  Pending<T> value_;
};

void reconcile_and_log(Shelf& shelf, const StopFlag& stop) {
  const Result<ReconcileReport> report = attempt([&] { return shelf.reconcile(stop); });
  if (stop.requested()) return;
  if (!report) return shelf.log().warn("reconcile failed: {}", report.error().message());
  for (const std::string& problem : report->skipped) shelf.log().warn("{}", problem);
}

/// Queues the reconcile before its own caller resumes, so that all later chores see its work.
class OpenChore final : public ShelfChore<void> {
 public:
  OpenChore(const std::shared_ptr<Clerk>& clerk, const std::shared_ptr<Shelf>& shelf)
      : ShelfChore(clerk, shelf, &Shelf::open) {}

 private:
  Result<void> take_result() override {
    if (status && home()) {
      initiate(make_operation<ShelfChore>(clerk_, shelf_, reconcile_and_log),
               [](const Result<void>&) {});
    }
    return ShelfChore::take_result();
  }
};

}  // namespace

RestoreCallBase::RestoreCallBase(const std::shared_ptr<Engine>& engine,
                                 std::shared_ptr<Shelf> shelf, std::string id,
                                 OperationOptions options, std::source_location where)
    : Call(engine, {Lane::Write,
                    false,
                    {.timeout = options.timeout, .checkout_timeout = options.timeout},
                    where}),
      setting_(engine->setting()),
      shelf_(std::move(shelf)),
      id_(std::move(id)) {}

Result<void> RestoreCallBase::run(Connection& live) {
  Session snapshot(target_for(setting_.options, shelf_->find(id_), SQLITE_OPEN_READONLY));
  snapshot.obey(&stop);
  configure(snapshot, setting_, Role::Reader);
  snapshot.run(Control::Begin);
  return snapshot.interact(Trust::Transaction, {request.where},
                           [&](Connection& db) { return run_with(db, live); });
}

}  // namespace detail

using detail::await_operation;
using detail::Errand;
using detail::Shelf;
using detail::ShelfChore;
using detail::StopFlag;

SnapshotStore::SnapshotStore(const DbPool& pool, std::filesystem::path folder)
    : engine_(detail::PoolAccess::engine(pool)),
      shelf_(std::make_shared<Shelf>(
          std::shared_ptr<const detail::Setting>(engine_->shared_from_this(), &engine_->setting()),
          std::move(folder))),
      clerk_(detail::Clerk::create(engine_->executor(), engine_->blocking_executor())) {}

asio::awaitable<Result<void>> SnapshotStore::open() const {
  return await_operation<detail::OpenChore>(clerk_, shelf_);
}

asio::awaitable<Result<SnapshotInfo>> SnapshotStore::create(std::string label,
                                                            OperationOptions options,
                                                            Where where) const {
  auto work = [&engine = *engine_, shelf = shelf_, text = std::move(label)](detail::Session& source,
                                                                            const Errand& errand) {
    return shelf->create(source, engine.database().path(), text, errand);
  };
  return detail::await_errand(engine_, options, where, std::move(work));
}

asio::awaitable<Result<std::vector<SnapshotInfo>>> SnapshotStore::list() const {
  return await_operation<ShelfChore<std::vector<SnapshotInfo>>>(clerk_, shelf_, &Shelf::list);
}

asio::awaitable<Result<void>> SnapshotStore::restore(std::string id,
                                                     OperationOptions options) const {
  auto swap = detail::make_swap(
      {.locate = [shelf = shelf_, wanted = std::move(id)] { return shelf->find(wanted); },
       .edit = detail::format::drop_meta});
  return await_operation<detail::ChangeCall>(engine_, std::move(swap), options);
}

asio::awaitable<Result<void>> SnapshotStore::remove(std::string id) const {
  return await_operation<ShelfChore<void>>(
      clerk_, shelf_, [unwanted = std::move(id)](Shelf& shelf, const StopFlag& stop) {
        shelf.remove(unwanted, stop);
      });
}

asio::awaitable<Result<std::size_t>> SnapshotStore::prune(std::size_t keep) const {
  return await_operation<ShelfChore<std::size_t>>(
      clerk_, shelf_,
      [keep](Shelf& shelf, const StopFlag& stop) { return shelf.prune(keep, stop); });
}

asio::awaitable<Result<ReconcileReport>> SnapshotStore::reconcile() const {
  return await_operation<ShelfChore<ReconcileReport>>(clerk_, shelf_, &Shelf::reconcile);
}

}  // namespace copool
