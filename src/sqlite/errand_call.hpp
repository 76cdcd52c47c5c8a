#pragma once

#include "sqlite/engine.hpp"

namespace copool::detail {

/// Runs `work(session, errand)` on the errand seat, which has a read-only connection.
template <class F>
class ErrandCall final : public Returning<ResultOf<F, Session, const Errand>, Call> {
  using Out = ResultOf<F, Session, const Errand>;

 public:
  ErrandCall(const std::shared_ptr<Engine>& engine, OperationOptions options,
             std::source_location where, F work)
      : Returning<Out, Call>(engine, Request{Lane::Errand, false,
                                             CallOptions{.timeout = options.timeout,
                                                         .checkout_timeout = options.timeout,
                                                         .transaction = false},
                                             where}),
        owner_(*engine),
        options_(options),
        work_(std::move(work)) {}

 private:
  Result<void> run(Connection&) override {
    const Errand errand{owner_.setting(), this->stop, options_};
    return value_.keep(invoke_closure(work_, *owner_.database().existing(errand_seat), errand));
  }
  Out take_result() override { return value_.take(std::move(this->status)); }

  Engine& owner_;
  const OperationOptions options_;
  F work_;
  Pending<typename Out::value_type> value_;
};

template <class F>
auto await_errand(const std::shared_ptr<Engine>& engine, OperationOptions options,
                  std::source_location where, F work) {
  return await_operation<ErrandCall<F>>(engine, options, where, std::move(work));
}

}  // namespace copool::detail
