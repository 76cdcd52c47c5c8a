#pragma once

#include <copool/core/metrics.hpp>
#include <copool/postgres/detail/call.hpp>
#include <copool/postgres/options.hpp>

namespace copool {

struct PgPoolMetrics {
  PoolMetrics primary = {};
  /// In the order of `PgPoolOptions::replicas`.
  std::vector<PoolMetrics> replicas = {};
};

/// Connections to a PostgreSQL primary and its replicas. A cheap, copyable, thread-safe handle.
///
/// A closure is `R(PgConnection&)`, and runs once, on its connection's own thread. A call keeps the
/// pool alive, completes on its caller's executor, and ends only when its closure has ended or will
/// never start, so `[&]` is safe. A timeout or a cancellation cancels the statement on the server.
class PgPool {
 public:
  /// Makes no connection: every call gives `Closed` until `open`.
  PgPool(const asio::any_io_executor& executor, PgPoolOptions options,
         std::source_location where = std::source_location::current());
  // There is no move, so that no handle is ever empty.
  PgPool(const PgPool&) = default;
  PgPool& operator=(const PgPool&) = default;
  ~PgPool() = default;

  /// Checks the options and connects to the primary; replicas connect in the background. After an
  /// error the pool is still closed. While open it keeps the executor's `run()` going, until it is
  /// closed or its last handle is gone.
  asio::awaitable<Result<void>> open() const;

  /// Fails the queued calls with `Closed`, lets the running ones finish, and completes when every
  /// connection is closed. After twice `run_timeout` it gives `Timeout`. The pool can open again.
  asio::awaitable<Result<void>> close() const;

  /// Runs `f` read-only on one snapshot: on a replica, which may lag, if one can be reached, and
  /// else on the primary.
  template <class F>
  asio::awaitable<detail::ResultOf<F, PgConnection>> try_read(
      F&& f, CallOptions options = {},
      std::source_location where = std::source_location::current()) const {
    return call(std::forward<F>(f), detail::PgAccess::Read, options, where);
  }

  /// Runs `f` in one transaction on the primary. A value means committed. An error means that
  /// nothing was written, unless it has `outcome_unknown()`: the link was lost during COMMIT. Once
  /// COMMIT starts, cancellation and deadlines wait for its outcome.
  template <class F>
  asio::awaitable<detail::ResultOf<F, PgConnection>> try_write(
      F&& f, CallOptions options = {},
      std::source_location where = std::source_location::current()) const {
    return call(std::forward<F>(f), detail::PgAccess::Write, options, where);
  }

  /// The figures since the last `open`.
  PgPoolMetrics metrics() const;

 private:
  template <class F>
  auto call(F&& f, detail::PgAccess access, CallOptions options, std::source_location where) const {
    detail::refuse_unsafe_temporary<F>();
    return detail::await_operation<detail::PgCall<std::decay_t<F>>>(std::forward<F>(f), core_,
                                                                    access, options, where);
  }

  std::shared_ptr<detail::PgCore> core_;
};

}  // namespace copool
