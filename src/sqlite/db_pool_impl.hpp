#pragma once

#include "sqlite/run/in_place_reader.hpp"
#include "sqlite/run/lifecycle_runner.hpp"
#include "sqlite/run/reader.hpp"
#include "sqlite/run/snapshot_releaser.hpp"
#include "sqlite/run/wal_syncer.hpp"

#include <copool/core/inventory.hpp>
#include <copool/sqlite/db_pool.hpp>

namespace copool::detail {

/// The parts of a `DbPool`, and the events that concern them all: the alarm, the destruction of an
/// execution context, and a fork.
class DbPoolImpl {
 public:
  /// Returns the users' handle. When its last copy is gone, the pool closes, and is then destroyed.
  static std::shared_ptr<DbPoolImpl> create(asio::any_io_executor executor, DbPoolOptions options,
                                            std::source_location where);
  DbPoolImpl(asio::any_io_executor executor, DbPoolOptions options);

  /// A reference that keeps the object alive, but does not count as a user's handle.
  std::shared_ptr<DbPoolImpl> shared_from_this() const { return self_.lock(); }

  Dispatcher& dispatcher() noexcept { return dispatcher_; }
  InPlaceReader& in_place_reader() noexcept { return in_place_reader_; }
  CallStats& calls() noexcept { return context_.calls; }
  LifecycleRunner& lifecycle() noexcept { return lifecycle_; }
  CorruptionFlag& corruption() noexcept { return corruption_; }
  StreamSet& streams() noexcept { return streams_; }
  const PoolContext& context() const noexcept { return context_; }
  /// Only for a running call.
  Database& database() const noexcept { return dispatcher_.database(); }

  const asio::any_io_executor& executor() const noexcept { return binding_.executor(); }
  /// Empty if the pool has threads of its own.
  asio::any_io_executor blocking_executor() const noexcept;
  TimePoint now() const noexcept { return binding_.now(); }

  DbPoolMetrics metrics() noexcept;
  /// The connections that a call of this kind uses, for its `RequestScope`.
  Resource resource(CallKind kind);

 private:
  void start(const std::shared_ptr<DbPoolImpl>& self);
  void on_alarm();
  void on_shutdown(ContextBinding& destroyed) noexcept;
  void reset_in_child();
  void describe_to(Inventory& inventory, std::source_location made_at);

  ContextBinding binding_;
  std::optional<ContextBinding> blocking_binding_;
  std::weak_ptr<DbPoolImpl> self_;
  /// The two contexts may be destroyed at the same time.
  std::mutex shutdown_mutex_;

  PoolContext context_;
  /// Changed only by the lifecycle runner, while no call runs.
  CurrentDatabase current_{context_};
  Dispatcher dispatcher_;
  CorruptionFlag corruption_{dispatcher_, self_};
  StreamSet streams_;
  Writer writer_{dispatcher_, corruption_, streams_};
  /// The maintenance worker, and then the readers.
  std::deque<Reader> readers_;
  InPlaceReader in_place_reader_{dispatcher_};
  WalSyncer syncer_{dispatcher_};
  SnapshotReleaser releaser_{dispatcher_};
  OptimizeTimer optimize_timer_{dispatcher_, writer_, self_};
  LifecycleRunner lifecycle_{dispatcher_, current_, corruption_, optimize_timer_, streams_, self_};

  const ForkHandler at_fork_{[this] { reset_in_child(); },
                             {context_.notifier->mutex(), dispatcher_.mutex(), context_.log.mutex(),
                              context_.strictness.mutex(), context_.calls.statements().mutex()}};
};

/// The operation behind `open`, `close`, `reopen`, a reset and a restore.
class LifecycleCall final : public Returning<Result<void>, LifecycleRequest> {
 public:
  LifecycleCall(std::shared_ptr<DbPoolImpl> pool, std::unique_ptr<LifecycleOp> wanted,
                OperationOptions given)
      : Returning(std::move(wanted), given), pool_(std::move(pool)) {}

 private:
  void start() noexcept override;
  void cancel(Stop why) noexcept override;
  bool fail_after_fork() noexcept override;
  Result<void> take_result() override { return std::move(status); }

  const std::shared_ptr<DbPoolImpl> pool_;
};

/// Lets other parts of the library reach inside a `DbPool`.
struct PoolAccess {
  static const std::shared_ptr<DbPoolImpl>& impl(const DbPool& pool) { return pool.impl_; }
};

}  // namespace copool::detail
