#pragma once

#include <copool/snapshot/detail/restore_call.hpp>
#include <copool/snapshot/snapshot_info.hpp>
#include <copool/sqlite/db_pool.hpp>

namespace copool {

namespace detail {
class SnapshotTaskQueue;
}

/// A folder of snapshots of one pool's database. Each is a plain SQLite file that describes itself.
///
/// It is a cheap, copyable, thread-safe handle, and counts as a handle of the pool. Its operations
/// complete and are cancelled as the pool's are, and fail with `Closed` until `open`. Those that
/// only concern the folder also work while the pool is closed or corrupt.
class SnapshotStore {
  using Where = std::source_location;

 public:
  /// Touches no file.
  SnapshotStore(const DbPool& pool, std::filesystem::path folder);
  SnapshotStore(const SnapshotStore&) = default;
  SnapshotStore& operator=(const SnapshotStore&) = default;
  ~SnapshotStore() = default;

  /// Makes the folder and its index if need be, and starts a `reconcile` in the background.
  asio::awaitable<Result<void>> open() const;

  /// Copies one consistent state. `label` is any text. A value means that it is on disk.
  asio::awaitable<Result<SnapshotInfo>> create(std::string label, OperationOptions options = {},
                                               Where where = Where::current()) const;

  /// The snapshots, newest first.
  asio::awaitable<Result<std::vector<SnapshotInfo>>> list() const;

  /// Replaces the whole database, as `DbPool::replace_with_file` does.
  asio::awaitable<Result<void>> restore(std::string id, OperationOptions options = {}) const;

  /// Runs `f(Connection& snapshot, Connection& live)` in one write transaction, to bring back
  /// chosen rows. The snapshot is read-only, and has the schema that it was taken with.
  /// `options.timeout` takes the place of the pool's timeouts.
  template <class F>
  asio::awaitable<detail::ResultOf<F, Connection, Connection>> restore_with(
      std::string id, F&& f, OperationOptions options = {}, Where where = Where::current()) const {
    detail::refuse_unsafe_temporary<F>();
    using Call = detail::ClosureOperation<detail::RestoreCall, std::decay_t<F>,
                                          detail::ResultOf<F, Connection, Connection>, Connection,
                                          Connection>;
    return detail::await_operation<Call>(std::forward<F>(f), impl_, folder_, std::move(id), options,
                                         where);
  }

  /// A value means that the snapshot never comes back, even after a crash.
  asio::awaitable<Result<void>> remove(std::string id) const;
  /// Removes all but the newest `keep`, and returns how many it removed.
  asio::awaitable<Result<std::size_t>> prune(std::size_t keep) const;
  /// Makes the index agree with the files, and clears what a crash left behind.
  asio::awaitable<Result<ReconcileReport>> reconcile() const;

 private:
  std::shared_ptr<detail::DbPoolImpl> impl_;
  std::shared_ptr<detail::SnapshotFolder> folder_;
  std::shared_ptr<detail::SnapshotTaskQueue> tasks_;
};

}  // namespace copool
