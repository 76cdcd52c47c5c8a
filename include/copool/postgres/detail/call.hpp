#pragma once

#include <copool/pool/detail/checkout.hpp>
#include <copool/postgres/connection.hpp>

namespace copool::detail {

class PgCore;
struct PgServers;

enum class PgAccess : std::uint8_t { Read, Write };

/// One `try_read` or `try_write`: it claims a connection from one server after another, and then
/// runs on that connection's thread.
class PgCallBase : public Operation, private Claim {
 public:
  PgCallBase(std::shared_ptr<PgCore> core, PgAccess access, const CallOptions& options,
             std::source_location called_at);

 protected:
  Result<void> status_;

 private:
  friend PgCore;
  /// The call's place among those that are running, by run deadline.
  struct Running : Waiter {
    PgCallBase* call = nullptr;
    /// Once the call is stopped: when to stop waiting for the server.
    TimePoint cut_at = never;
  };

  virtual Result<void> invoke(PgConnection& connection) = 0;

  void start() noexcept final;
  void cancel(Stop why) noexcept final;
  void grant(Slot& slot) noexcept final;
  void refuse(DbError error) noexcept final;
  const std::shared_ptr<PoolEngine>& server() const noexcept;
  void run() noexcept;
  void finish(Result<void> status) noexcept;
  DbError stop_error() const;

  const std::shared_ptr<PgCore> core_;
  const CallOptions options_;
  const PgAccess access_;
  StopFlag stop_;
  std::shared_ptr<const PgServers> servers_;
  std::size_t replica_ = 0;
  std::size_t replicas_left_ = 0;
  Loan loan_;
  ScopedUse use_;
  Running running_;
};

template <class F>
class PgCall final : public Returning<ResultOf<F, PgConnection>, PgCallBase> {
 public:
  template <class Closure, class... Args>
  explicit PgCall(Closure&& closure, const std::shared_ptr<PgCore>& core, const Args&... args)
      : Returning<ResultOf<F, PgConnection>, PgCallBase>(core, args...),
        closure_(std::forward<Closure>(closure)) {}

 private:
  Result<void> invoke(PgConnection& connection) override {
    return value_.keep(invoke_closure(closure_, connection), connection);
  }
  ResultOf<F, PgConnection> take_result() override { return value_.take(std::move(this->status_)); }

  F closure_;
  Pending<ValueOf<F, PgConnection>> value_;
};

}  // namespace copool::detail
