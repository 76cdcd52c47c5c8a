#pragma once

#include <copool/core/detail/closure_operation.hpp>
#include <copool/core/metrics.hpp>
#include <copool/core/one_statement.hpp>
#include <copool/core/row_stream.hpp>
#include <copool/core/statement_stats.hpp>
#include <copool/sqlite/detail/call.hpp>
#include <copool/sqlite/options.hpp>
#include <copool/sqlite/subscription.hpp>

#include <filesystem>
#include <functional>
#include <memory>
#include <source_location>

namespace copool {

namespace detail {
struct PoolAccess;
}

struct DbPoolMetrics {
  PoolMetrics readers{};
  PoolMetrics writer{};
  /// Write transactions committed. A batch is one.
  std::uint64_t commits = 0;
  /// Syncs of the WAL that the pool made for them; 0 where SQLite syncs each commit itself.
  std::uint64_t syncs = 0;
  /// The part of the WAL that was in use at the last commit.
  std::uint64_t wal_bytes = 0;
  /// One-statement reads that ran on the caller's thread. `readers` counts them too.
  std::uint64_t inline_reads = 0;
  /// How often new reads were held back so that the WAL could start again.
  std::uint64_t read_pauses = 0;
};

/// One SQLite database, with one writer and several readers, for an Asio event loop.
///
/// It is a cheap, copyable, thread-safe handle. When the last handle and the last call are gone,
/// the pool closes itself. While it is open it keeps its executor's `run()` going.
///
/// Every operation completes on the caller's executor, never inside the initiating call, and
/// reports failure as a `DbError`. It can be cancelled through its cancellation slot. It ends only
/// when its closure has ended or will never start, so `[&]` is safe.
///
/// A closure is `R(Connection&)`, and runs on a blocking thread. `R` may be `void` or move-only;
/// a `Result<R>` is passed on, not nested. A closure that is an lvalue is copied. A statement, from
/// `copool::query_one` and its relatives, can take the place of a closure, and is faster.
class DbPool {
  template <class F>
  using ResultOf = detail::ResultOf<F, Connection>;
  template <class F>
  using BestEffortOf = detail::BestEffort<detail::ValueOf<F, Connection>>;
  using Where = std::source_location;

 public:
  /// A closed pool, which touches no file. `executor` runs its deadlines and callbacks.
  explicit DbPool(asio::any_io_executor executor, DbPoolOptions options = {},
                  Where where = Where::current());
  // There is no move, so that no handle is ever empty.
  DbPool(const DbPool&) = default;
  DbPool& operator=(const DbPool&) = default;
  ~DbPool() = default;

  /// Opens the file of exactly this name, or ":memory:", and applies the migrations.
  /// Calls made meanwhile wait for it.
  asio::awaitable<Result<void>> open(std::filesystem::path path,
                                     OperationOptions options = {}) const;

  /// Fails queued calls with `Closed`, lets running ones finish, and closes every file. After twice
  /// `run_timeout` it fails with `Timeout`. The close goes on after that, or a cancellation.
  asio::awaitable<Result<void>> close() const;

  /// Runs `f` on one snapshot, which holds every write committed before this call.
  template <class F>
  asio::awaitable<ResultOf<F>> try_read(F&& f, CallOptions options = {},
                                        Where where = Where::current()) const {
    return call<ResultOf<F>>(std::forward<F>(f), {detail::CallKind::Read, false, options, where});
  }

  /// Runs `f` once, in one transaction. A value means that it is committed and, with
  /// `Durability::Full`, on disk. An error means that nothing was written, unless it has
  /// `outcome_unknown()`.
  template <class F>
  asio::awaitable<ResultOf<F>> try_write(F&& f, CallOptions options = {},
                                         Where where = Where::current()) const {
    return call<ResultOf<F>>(std::forward<F>(f), {detail::CallKind::Write, false, options, where});
  }

  /// `try_write` with `CallOptions::timeout`.
  template <class F>
  asio::awaitable<ResultOf<F>> try_write_with_timeout(F&& f, Duration timeout,
                                                      Where where = Where::current()) const {
    return try_write(std::forward<F>(f), {.timeout = timeout}, where);
  }

  /// As `try_write`, but in a transaction shared with the batched writes queued beside it. If
  /// SQLite rolls that whole transaction back, `f` runs once more, so it must be safe to repeat.
  template <class F>
  asio::awaitable<ResultOf<F>> try_write_batched(F&& f, CallOptions options = {},
                                                 Where where = Where::current()) const {
    return call<ResultOf<F>>(std::forward<F>(f), {detail::CallKind::Write, true, options, where});
  }

  /// As `try_read`, but logs an error and returns `std::nullopt` (`false` for a `void` closure).
  template <class F>
  asio::awaitable<BestEffortOf<F>> read(F&& f, CallOptions options = {},
                                        Where where = Where::current()) const {
    return call<BestEffortOf<F>>(std::forward<F>(f),
                                 {detail::CallKind::Read, false, options, where});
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
    return async_call(std::forward<F>(f), {detail::CallKind::Read, false, options, where},
                      std::forward<Token>(token));
  }
  template <class F, class Token>
  auto async_write(F&& f, Token&& token, Where where = Where::current()) const {
    return async_write(std::forward<F>(f), {}, std::forward<Token>(token), where);
  }
  template <class F, asio::completion_token_for<void(ResultOf<F>)> Token>
  auto async_write(F&& f, CallOptions options, Token&& token,
                   Where where = Where::current()) const {
    return async_call(std::forward<F>(f), {detail::CallKind::Write, false, options, where},
                      std::forward<Token>(token));
  }

  // The next three let earlier calls finish on the old database; later calls wait, and run on the
  // new one. An error leaves the old one whole and served, unless it has `outcome_unknown()`.

  /// Moves to another file, or opens the same one again.
  asio::awaitable<Result<void>> reopen(std::filesystem::path path,
                                       OperationOptions options = {}) const;
  /// Replaces the database with an empty, migrated one.
  asio::awaitable<Result<void>> reset_to_empty(OperationOptions options = {}) const;
  /// Replaces the database with a checked, migrated copy of `source`.
  asio::awaitable<Result<void>> replace_with_file(std::filesystem::path source,
                                                  OperationOptions options = {}) const;

  /// Copies one consistent state to `target`, which it replaces atomically.
  asio::awaitable<Result<void>> backup_to(std::filesystem::path target,
                                          OperationOptions options = {},
                                          Where where = Where::current()) const;
  /// Reads the whole file. Damage fails with `Corrupt`, and a fault that SQL can repair fails with
  /// `Sql`.
  asio::awaitable<Result<void>> check_integrity(OperationOptions options = {},
                                                Where where = Where::current()) const;

  /// Follows this pool's commits to `tables`, or to any table. Other processes' are not seen.
  Subscription subscribe(const std::vector<std::string>& tables = {}) const;

  /// While this is true, calls fail with `Corrupt`. A reopen, reset or replace that succeeds clears
  /// it.
  bool is_corrupt() const noexcept;
  void mark_corrupt() const;
  /// `callback(corrupt)` runs on the pool's executor, once for each change of `is_corrupt()`, in
  /// order.
  void set_corruption_callback(detail::Callback<bool> callback) const;

  /// The mode in effect, or `Unknown` if no database is open.
  JournalMode journal_mode() const noexcept;
  DbPoolMetrics metrics() const noexcept;
  /// What each SQL text has cost since the pool was made, from the most `total_time`. Up to 1,000
  /// are kept.
  std::vector<StatementStats> statements() const;
  asio::any_io_executor get_executor() const noexcept;

 private:
  friend detail::PoolAccess;

  std::shared_ptr<detail::Stream> make_stream(detail::SqlText sql, SqlArgs args) const;

  template <class Out, class F>
  asio::awaitable<Out> call(F&& f, const detail::Call::Request& request) const {
    detail::refuse_unsafe_temporary<F>();
    return detail::await_operation<detail::ClosureCall<std::decay_t<F>, Out>>(std::forward<F>(f),
                                                                              impl_, request);
  }

  template <class F, class Token>
  auto async_call(F&& f, const detail::Call::Request& request, Token&& token) const {
    return detail::initiate_closure<ResultOf<F>>(
        detail::CallInitiation<detail::Call, Connection>(impl_, request),
        std::forward<Token>(token), std::forward<F>(f));
  }

  std::shared_ptr<detail::DbPoolImpl> impl_;
};

}  // namespace copool
