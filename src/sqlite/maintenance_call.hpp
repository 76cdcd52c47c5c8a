#pragma once

#include "sqlite/db_pool_impl.hpp"

namespace copool::detail {

/// A long read of the pool's own, such as a backup. It runs on the maintenance worker, so that it
/// takes no caller's reader.
class MaintenanceCall : public Call {
 public:
  MaintenanceCall(const std::shared_ptr<DbPoolImpl>& pool, OperationOptions options,
                  std::source_location where)
      : Call(pool, {CallKind::Maintenance,
                    false,
                    {.timeout = options.timeout,
                     .checkout_timeout = options.timeout,
                     .transaction = false},
                    where}),
        options_(options) {}

 private:
  virtual Result<void> invoke(Session& session, const OperationContext& operation) = 0;
  Result<void> invoke(Connection& db) final {
    return invoke(Session::of(db), {pool_->context(), stop, options_});
  }

  const OperationOptions options_;
};

/// Runs `work(session, operation)` as a `MaintenanceCall`.
template <class F>
auto await_maintenance(const std::shared_ptr<DbPoolImpl>& pool, OperationOptions options,
                       std::source_location where, F work) {
  using Out = ResultOf<F, Session, const OperationContext>;
  return await_operation<
      ClosureOperation<MaintenanceCall, F, Out, Session, const OperationContext>>(
      std::move(work), pool, options, where);
}

}  // namespace copool::detail
