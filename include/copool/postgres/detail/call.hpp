#pragma once

#include <copool/core/detail/blocking_job.hpp>
#include <copool/core/detail/call_facts.hpp>
#include <copool/core/detail/closure_operation.hpp>
#include <copool/pool/detail/checkout.hpp>
#include <copool/postgres/connection.hpp>

namespace copool::detail {

class PgPoolImpl;
class PgLoopCall;
struct PgServers;

enum class PgAccess : std::uint8_t { Read, Write };

/// What a caller asks of a `PgPool`, apart from the closure.
struct PgRequest {
  PgAccess access = PgAccess::Read;
  CallOptions options;
  std::source_location where;
};

/// One `try_read` or `try_write`: it requests a connection from one server after another, and then
/// runs on that connection's thread or, if it is one statement, on the event loop.
class PgCall : public Operation, private CheckoutRequest, private BlockingJob {
 public:
  using Impl = PgPoolImpl;
  using Request = PgRequest;

  PgCall(std::shared_ptr<PgPoolImpl> pool, const PgRequest& request);
  const asio::any_io_executor& default_executor() const noexcept final;
  static const asio::any_io_executor& executor_of(const PgPoolImpl& pool) noexcept;

 protected:
  void log_failure() const;
  void report_end() noexcept final;

  Result<void> status;
  CallFacts facts;

 private:
  friend PgLoopCall;
  friend PgPoolImpl;
  /// The call's place among those that are running, by run deadline.
  struct Running : Waiter {
    PgCall* call = nullptr;
    /// Once the call is stopped: when to stop waiting for the server.
    TimePoint disconnect_at = never;
  };

  virtual Result<void> invoke(PgConnection& connection) = 0;

  void start() noexcept final;
  void cancel(Stop why) noexcept final;
  void grant(PooledConnection& connection) noexcept final;
  void refuse(DbError error) noexcept final;
  /// The best of the servers that have not refused the call. Server 0 is the primary.
  std::optional<std::size_t> choose_server() const;
  /// Goes on to another server, with the time that is left.
  void move_to(std::size_t server) noexcept;
  /// Moves reads that wait for a full replica to the server that this call has just left.
  void relieve_replicas() const noexcept;
  /// Runs the call, or what the event loop has left of it.
  void run() noexcept final;
  void finish() noexcept final;
  void fail(DbError error) noexcept;
  DbError stop_error() const;

  const std::shared_ptr<PgPoolImpl> pool_;
  const CallOptions options_;
  const PgAccess access_;
  std::shared_ptr<const PgServers> servers_;
  const bool may_use_replica_;
  /// The session has begun the call already, on the event loop.
  bool has_begun_ = false;
  /// Kept only for the option `on_call`.
  TimePoint made_at_;
  std::size_t turn_ = 0;
  std::size_t server_ = 0;
  std::vector<std::size_t> refused_by_;
  ErasedLease lease_;
  ScopedUse use_;
  Running running_;
};

}  // namespace copool::detail
