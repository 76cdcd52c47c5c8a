#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/closure.hpp>
#include <copool/core/detail/operation.hpp>
#include <copool/core/detail/scoped_use.hpp>
#include <copool/sqlite/connection.hpp>
#include <copool/sqlite/detail/job.hpp>

#include <memory>
#include <source_location>

namespace copool::detail {

class DbPoolImpl;

/// The closure, if any, inside which an operation was made.
struct Origin {
  const DbPoolImpl* impl = nullptr;
  Ticket ticket = 0;
};

/// What a caller asks of a `DbPool`, apart from the closure.
struct Request {
  CallKind kind = CallKind::Read;
  bool batched = false;
  CallOptions options;
  std::source_location where;
};

/// One closure on its way through a `DbPool`.
class Call : public Operation, public Job {
 public:
  Call(const std::shared_ptr<DbPoolImpl>& impl, const Request& asked);
  ~Call() override;

  /// Runs the closure and keeps its value. Exceptions pass through.
  virtual Result<void> run(Connection& db) = 0;
  const asio::any_io_executor& default_executor() const noexcept final;

  /// Makes the call part of a request.
  void join(ScopeRef scope);

  StopFlag stop;
  Result<void> status;
  const Request request;
  Origin origin;
  ScopedUse use;

 protected:
  void log_failure() const;

 private:
  void start() noexcept final;
  void cancel(Stop why) noexcept final;
  Duration polling_limit() const noexcept final;
  bool fail_after_fork() noexcept final;

  const std::shared_ptr<DbPoolImpl> impl_;
};

/// A call of `F` whose handler gets `Out`: its `Result`, or the `BestEffort` form of that.
template <class F, class Out = ResultOf<F, Connection>>
class ClosureCall final : public Returning<Out, Call> {
 public:
  template <class G>
  ClosureCall(const std::shared_ptr<DbPoolImpl>& impl, const Request& asked, G&& closure)
      : Returning<Out, Call>(impl, asked), closure_(std::forward<G>(closure)) {}

 private:
  using Value = ValueOf<F, Connection>;

  Result<void> run(Connection& db) override {
    return value_.keep(invoke_closure(closure_, db), db);
  }

  Out take_result() override {
    if constexpr (is_result<Out>) {
      return value_.take(std::move(this->status));
    } else {
      if (!this->status) this->log_failure();
      return value_.take_best_effort(this->status);
    }
  }

  F closure_;
  Pending<Value> value_;
};

/// Makes a call and starts it. It can be copied, since `asio::deferred` may start it many times.
class CallInitiation {
 public:
  using executor_type = asio::any_io_executor;

  CallInitiation(std::shared_ptr<DbPoolImpl> impl, const Request& request)
      : impl_(std::move(impl)), request_(request) {}
  const executor_type& get_executor() const noexcept;

  template <class Handler, class F>
  void operator()(Handler&& handler, F&& closure) const {
    auto start =
        make_operation<ClosureCall<std::decay_t<F>>>(impl_, request_, std::forward<F>(closure));
    start(std::forward<Handler>(handler));
  }

 private:
  std::shared_ptr<DbPoolImpl> impl_;
  Request request_;
};

}  // namespace copool::detail
