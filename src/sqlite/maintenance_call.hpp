#pragma once

#include "sqlite/db_pool_impl.hpp"

namespace copool::detail {

/// Runs `work(session, operation)` on the errand worker, which has a read-only connection.
template <class F>
class MaintenanceCall final : public Returning<ResultOf<F, Session, const OperationContext>, Call> {
  using Out = ResultOf<F, Session, const OperationContext>;

 public:
  MaintenanceCall(const std::shared_ptr<DbPoolImpl>& impl, OperationOptions options,
                  std::source_location where, F work)
      : Returning<Out, Call>(impl, Request{CallKind::Maintenance, false,
                                           CallOptions{.timeout = options.timeout,
                                                       .checkout_timeout = options.timeout,
                                                       .transaction = false},
                                           where}),
        owner_(*impl),
        options_(options),
        work_(std::move(work)) {}

 private:
  Result<void> run(Connection&) override {
    const OperationContext operation{owner_.context(), this->stop, options_};
    return value_.keep(
        invoke_closure(work_, *owner_.database().existing(maintenance_id), operation));
  }
  Out take_result() override { return value_.take(std::move(this->status)); }

  DbPoolImpl& owner_;
  const OperationOptions options_;
  F work_;
  Pending<typename Out::value_type> value_;
};

template <class F>
auto await_maintenance(const std::shared_ptr<DbPoolImpl>& impl, OperationOptions options,
                       std::source_location where, F work) {
  return await_operation<MaintenanceCall<F>>(impl, options, where, std::move(work));
}

}  // namespace copool::detail
