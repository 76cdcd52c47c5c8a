#pragma once

#include <copool/core/detail/closure_operation.hpp>
#include <copool/core/metrics.hpp>
#include <copool/core/one_statement.hpp>
#include <copool/core/row_stream.hpp>
#include <copool/core/statement_stats.hpp>
#include <copool/postgres/detail/call.hpp>
#include <copool/postgres/listener.hpp>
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
/// A statement, from `copool::query_one` and its relatives, can take the place of a closure, and
/// needs no thread.
class PgPool {
  template <class F>
  using ResultOf = detail::ResultOf<F, PgConnection>;
  template <class F>
  using BestEffortOf = detail::BestEffort<detail::ValueOf<F, PgConnection>>;
  using Access = detail::PgAccess;
  using Initiation = detail::CallInitiation<detail::PgCall, PgConnection>;
  using Where = std::source_location;

 public:
  /// Makes no connection: every call fails with `Closed` until `open`.
  PgPool(const asio::any_io_executor& executor, PgPoolOptions options,
         std::source_location where = std::source_location::current());
  // There is no move, so that no handle is ever empty.
  PgPool(const PgPool&) = default;
  PgPool& operator=(const PgPool&) = default;
  ~PgPool() = default;

  /// Checks the options, connects to the primary and applies the migrations; replicas connect in
  /// the background. After an error the pool is still closed. While open it keeps the executor's
  /// `run()` going, until it is closed or its last handle is gone.
  asio::awaitable<Result<void>> open() const;

  /// Fails the queued calls with `Closed`, lets the running ones finish, and completes when every
  /// connection is closed. After twice `run_timeout` it fails with `Timeout`. The pool can open
  /// again.
  asio::awaitable<Result<void>> close() const;

  /// Connects, all at once, until each server has `target` connections or is full. Returns how many
  /// were made, or the primary's first error. A replica's is only logged.
  asio::awaitable<Result<std::size_t>> warm_up(std::size_t target) const;

  /// Runs `f` read-only on one snapshot: on a replica, which may lag, if one can take it, and else
  /// on the primary.
  template <class F>
  asio::awaitable<ResultOf<F>> try_read(F&& f, CallOptions options = {},
                                        Where where = Where::current()) const {
    return call<ResultOf<F>>(std::forward<F>(f), {Access::Read, options, where});
  }

  /// Runs `f` in one transaction on the primary. A value means committed. An error means that
  /// nothing was written, unless it has `outcome_unknown()`: the COMMIT was not confirmed. Once
  /// COMMIT starts, only `commit_timeout` ends the wait for its outcome.
  template <class F>
  asio::awaitable<ResultOf<F>> try_write(F&& f, CallOptions options = {},
                                         Where where = Where::current()) const {
    return call<ResultOf<F>>(std::forward<F>(f), {Access::Write, options, where});
  }

  /// As `try_read`, but logs an error and returns `std::nullopt` (`false` for a `void` closure).
  template <class F>
  asio::awaitable<BestEffortOf<F>> read(F&& f, CallOptions options = {},
                                        Where where = Where::current()) const {
    return call<BestEffortOf<F>>(std::forward<F>(f), {Access::Read, options, where});
  }

  /// The rows of one query, to be read in chunks on a connection of its own. The arguments are
  /// copied. Nothing runs until the stream's first `next`, and any error comes from there.
  template <class T, class... Args>
  [[nodiscard]] RowStream<T> stream(detail::SqlText sql, const Args&... args) const {
    return RowStream<T>(make_stream(sql, detail::own_arguments(args...)));
  }

  /// `try_read` and `try_write` for any completion token, with the signature `void(Result<R>)`.
  template <class F, class Token>
  auto async_read(F&& f, Token&& token, Where where = Where::current()) const {
    return async_read(std::forward<F>(f), {}, std::forward<Token>(token), where);
  }
  template <class F, asio::completion_token_for<void(ResultOf<F>)> Token>
  auto async_read(F&& f, CallOptions options, Token&& token, Where where = Where::current()) const {
    return detail::initiate_closure<ResultOf<F>>(Initiation(pool_, {Access::Read, options, where}),
                                                 std::forward<Token>(token), std::forward<F>(f));
  }
  template <class F, class Token>
  auto async_write(F&& f, Token&& token, Where where = Where::current()) const {
    return async_write(std::forward<F>(f), {}, std::forward<Token>(token), where);
  }
  template <class F, asio::completion_token_for<void(ResultOf<F>)> Token>
  auto async_write(F&& f, CallOptions options, Token&& token,
                   Where where = Where::current()) const {
    return detail::initiate_closure<ResultOf<F>>(Initiation(pool_, {Access::Write, options, where}),
                                                 std::forward<Token>(token), std::forward<F>(f));
  }

  /// Listens to `channels` on a connection of its own to the primary, which it makes in the
  /// background. The pool must be open; any error comes from the listener's `next`.
  [[nodiscard]] PgListener listen(const std::vector<std::string>& channels) const;

  /// The figures since the last `open`.
  PgPoolMetrics metrics() const;
  /// What each SQL text has cost since the pool was made, from the most `total_time`. Up to 1,000
  /// are kept.
  std::vector<StatementStats> statements() const;
  asio::any_io_executor get_executor() const noexcept;

 private:
  std::shared_ptr<detail::Stream> make_stream(detail::SqlText sql, SqlArgs args) const;

  template <class Out, class F>
  asio::awaitable<Out> call(F&& f, const detail::PgRequest& request) const {
    detail::refuse_unsafe_temporary<F>();
    return detail::await_operation<
        detail::ClosureOperation<detail::PgCall, std::decay_t<F>, Out, PgConnection>>(
        std::forward<F>(f), pool_, request);
  }

  std::shared_ptr<detail::PgPoolImpl> pool_;
};

}  // namespace copool
