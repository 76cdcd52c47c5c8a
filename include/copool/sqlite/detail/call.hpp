#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/call_facts.hpp>
#include <copool/core/detail/closure_operation.hpp>
#include <copool/core/detail/scoped_use.hpp>
#include <copool/sqlite/connection.hpp>
#include <copool/sqlite/detail/job.hpp>

#include <memory>
#include <source_location>

namespace copool::detail {

class DbPoolImpl;
class Dispatcher;

/// The running closure, if any, inside which an operation was made.
struct Origin {
  const Dispatcher* pool = nullptr;
  Ticket ticket = 0;
};

/// One closure on its way through a `DbPool`.
class Call : public Operation, public Job {
 public:
  using Impl = DbPoolImpl;

  /// What a caller asks for, apart from the closure.
  struct Request {
    CallKind kind = CallKind::Read;
    bool batched = false;
    CallOptions options;
    std::source_location where;
  };

  Call(const std::shared_ptr<DbPoolImpl>& pool, const Request& asked);
  ~Call() override;

  /// Runs the closure and keeps its value. Exceptions pass through.
  virtual Result<void> invoke(Connection& db) = 0;
  const asio::any_io_executor& default_executor() const noexcept final;
  static const asio::any_io_executor& executor_of(const DbPoolImpl& pool) noexcept;

  /// Makes the call part of a request.
  void join(ScopeRef scope);

  StopFlag stop;
  Result<void> status;
  const Request request;
  Origin origin;
  ScopedUse use;
  CallFacts facts;
  /// Whether its error is counted, and `on_call` is told of it.
  bool reported = true;

 protected:
  void log_failure() const;
  void report_end() noexcept final;

  const std::shared_ptr<DbPoolImpl> pool_;

 private:
  /// What came of trying to run it on the caller's thread.
  enum class InPlace : std::uint8_t { Untried, Refused, Done };

  bool run_in_place() noexcept;
  bool end_at_once() noexcept final;
  void start() noexcept final;
  void cancel(Stop why) noexcept final;
  Duration polling_limit() const noexcept final;
  bool fail_after_fork() noexcept final;

  InPlace in_place_ = InPlace::Untried;
};

template <class F, class Out = ResultOf<F, Connection>>
using ClosureCall = ClosureOperation<Call, F, Out, Connection>;

}  // namespace copool::detail
