#pragma once

#include <copool/pool/detail/checkout.hpp>
#include <copool/postgres/connection.hpp>

namespace copool::detail {

class PgPoolImpl;
struct PgServers;

enum class PgAccess : std::uint8_t { Read, Write };

/// What a caller asks of a `PgPool`, apart from the closure.
struct PgRequest {
  PgAccess access = PgAccess::Read;
  CallOptions options;
  std::source_location where;
};

/// One `try_read` or `try_write`: it claims a connection from one server after another, and then
/// runs on that connection's thread.
class PgCallBase : public Operation, private CheckoutRequest {
 public:
  PgCallBase(std::shared_ptr<PgPoolImpl> pool, const PgRequest& request);
  const asio::any_io_executor& default_executor() const noexcept final;

 protected:
  void log_failure() const;

  Result<void> status_;

 private:
  friend PgPoolImpl;
  /// The call's place among those that are running, by run deadline.
  struct Running : Waiter {
    PgCallBase* call = nullptr;
    /// Once the call is stopped: when to stop waiting for the server.
    TimePoint cut_at = never;
  };

  virtual Result<void> invoke(PgConnection& connection) = 0;

  void start() noexcept final;
  void cancel(Stop why) noexcept final;
  void grant(PooledConnection& slot) noexcept final;
  void refuse(DbError error) noexcept final;
  /// The best of the servers that have not refused the call. Server 0 is the primary.
  std::optional<std::size_t> choose_server() const;
  /// Goes on to another server, with the time that is left.
  void move_to(std::size_t server) noexcept;
  /// Gives the server that this call has left to reads that wait for a full replica.
  void relieve_replicas() const noexcept;
  void run() noexcept;
  void finish(Result<void> status) noexcept;
  DbError stop_error() const;

  const std::shared_ptr<PgPoolImpl> pool_;
  const CallOptions options_;
  const PgAccess access_;
  StopFlag stop_;
  std::shared_ptr<const PgServers> servers_;
  const bool may_use_replica_;
  std::size_t turn_ = 0;
  std::size_t server_ = 0;
  std::vector<std::size_t> refused_by_;
  ErasedLease lease_;
  ScopedUse use_;
  Running running_;
};

/// A call of `F` whose handler gets `Out`: its `Result`, or the `BestEffort` form of that.
template <class F, class Out = ResultOf<F, PgConnection>>
class PgCall final : public Returning<Out, PgCallBase> {
 public:
  template <class Closure>
  PgCall(Closure&& closure, const std::shared_ptr<PgPoolImpl>& pool, const PgRequest& request)
      : Returning<Out, PgCallBase>(pool, request), closure_(std::forward<Closure>(closure)) {}

 private:
  Result<void> invoke(PgConnection& connection) override {
    return value_.keep(invoke_closure(closure_, connection), connection);
  }

  Out take_result() override {
    if constexpr (is_result<Out>) {
      return value_.take(std::move(this->status_));
    } else {
      if (!this->status_) this->log_failure();
      return value_.take_best_effort(this->status_);
    }
  }

  F closure_;
  Pending<ValueOf<F, PgConnection>> value_;
};

/// Makes a call and starts it. It can be copied, since `asio::deferred` may start it many times.
class PgInitiation {
 public:
  using executor_type = asio::any_io_executor;

  PgInitiation(std::shared_ptr<PgPoolImpl> pool, const PgRequest& request)
      : pool_(std::move(pool)), request_(request) {}
  const executor_type& get_executor() const noexcept;

  template <class Handler, class F>
  void operator()(Handler&& handler, F&& closure) const {
    make_operation<PgCall<std::decay_t<F>>>(std::forward<F>(closure), pool_,
                                            request_)(std::forward<Handler>(handler));
  }

 private:
  std::shared_ptr<PgPoolImpl> pool_;
  PgRequest request_;
};

}  // namespace copool::detail
