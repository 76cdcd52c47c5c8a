#include <copool/sqlite/db_pool.hpp>

#include "core/async/time_slice.hpp"
#include "sqlite/connection/integrity.hpp"
#include "sqlite/db_pool_impl.hpp"
#include "sqlite/maintenance_call.hpp"

namespace copool {
namespace detail {

Call::Call(const std::shared_ptr<DbPoolImpl>& pool, const Request& asked)
    : request(asked), origin(running_closure), pool_(pool) {
  kind = request.kind;
  if (request.options.scope != nullptr) join(request.options.scope);
  if (request.options.transaction) {
    shares = kind == CallKind::Read || request.batched ? Shares::Transaction : Shares::Locks;
  }
}

Call::~Call() = default;

void Call::join(ScopeRef scope) {
  use = ScopedUse(std::move(scope), pool_->resource(kind), request.where, pool_->context().log);
}

const asio::any_io_executor& Call::default_executor() const noexcept { return pool_->executor(); }

const asio::any_io_executor& Call::executor_of(const DbPoolImpl& pool) noexcept {
  return pool.executor();
}

bool Call::run_in_place() noexcept {
  if (in_place_ == InPlace::Untried) {
    if (!request.options.transaction ||
        (kind == CallKind::Read && !pool_->context().options.inline_reads)) {
      facts.statement = nullptr;
    }
    const bool done = facts.statement != nullptr && kind == CallKind::Read &&
                      pool_->in_place_reader().try_run(*this);
    in_place_ = done ? InPlace::Done : InPlace::Refused;
  }
  return in_place_ == InPlace::Done;
}

bool Call::end_at_once() noexcept {
  // Now and then the result goes through the event loop, or a caller in a loop would starve that.
  return run_in_place() && !TimeSlice::of_this_thread().is_over();
}

void Call::report_end() noexcept {
  if (!reported || internal || kind == CallKind::Maintenance) return;
  CallStats& calls = pool_->calls();
  if (!status) calls.count_error(status.error());
  if (!calls.has_hook()) return;
  calls.call_hook({kind == CallKind::Write, arrived, request.where, status, facts, use},
                  pool_->now());
}

// Each of these copies the handle, since another thread may destroy the call before it returns.
void Call::start() noexcept {
  run_in_place() ? deliver() : std::shared_ptr(pool_)->dispatcher().submit(*this);
}
void Call::cancel(Stop why) noexcept { std::shared_ptr(pool_)->dispatcher().cancel(*this, why); }
void LifecycleCall::start() noexcept { std::shared_ptr(pool_)->lifecycle().submit(*this); }
void LifecycleCall::cancel(Stop why) noexcept {
  std::shared_ptr(pool_)->lifecycle().cancel(*this, why);
}

Duration Call::polling_limit() const noexcept {
  return in_place_ == InPlace::Done ? Duration::zero() : pool_->dispatcher().polling_limit(kind);
}

void Call::log_failure() const {
  pool_->context().log.warn("the read at {} failed: {}", describe(request.where), status.error());
}

bool Call::fail_after_fork() noexcept {
  forget_queue();
  ticket = 0;
  std::construct_at(&status, std::unexpect, interrupted_by_fork(kind != CallKind::Read));
  return true;
}

bool LifecycleCall::fail_after_fork() noexcept {
  status = std::unexpected(interrupted_by_fork(/*writes=*/true));
  return true;
}

}  // namespace detail

using detail::await_operation;
using detail::LifecycleCall;
using detail::OperationContext;
using detail::Session;

DbPool::DbPool(asio::any_io_executor executor, DbPoolOptions options, Where where)
    : impl_(detail::DbPoolImpl::create(std::move(executor), std::move(options), where)) {}

asio::awaitable<Result<void>> DbPool::open(std::filesystem::path path,
                                           OperationOptions options) const {
  return await_operation<LifecycleCall>(impl_, detail::make_open(std::move(path)), options);
}

asio::awaitable<Result<void>> DbPool::close() const {
  return await_operation<LifecycleCall>(impl_, detail::make_close(), OperationOptions());
}

asio::awaitable<Result<void>> DbPool::reopen(std::filesystem::path path,
                                             OperationOptions options) const {
  return await_operation<LifecycleCall>(impl_, detail::make_reopen(std::move(path)), options);
}

asio::awaitable<Result<void>> DbPool::reset_to_empty(OperationOptions options) const {
  return await_operation<LifecycleCall>(impl_, detail::make_replace({}), options);
}

asio::awaitable<Result<void>> DbPool::replace_with_file(std::filesystem::path source,
                                                        OperationOptions options) const {
  auto replace = detail::make_replace({.locate = [file = std::move(source)] { return file; }});
  return await_operation<LifecycleCall>(impl_, std::move(replace), options);
}

asio::awaitable<Result<void>> DbPool::backup_to(std::filesystem::path target,
                                                OperationOptions options, Where where) const {
  auto work = [&impl = *impl_, file = std::move(target)](Session& source,
                                                         const OperationContext& operation) {
    detail::back_up(source, impl.database().path(), file, operation);
  };
  return detail::await_maintenance(impl_, options, where, std::move(work));
}

asio::awaitable<Result<void>> DbPool::check_integrity(OperationOptions options, Where where) const {
  auto work = [&impl = *impl_](Session& session, const OperationContext&) {
    Result<void> whole =
        detail::attempt([&] { return detail::check_integrity(session, impl.database().path()); });
    if (!whole && whole.error().kind() == DbError::Corrupt) impl.corruption().raise(whole.error());
    return whole;
  };
  return detail::await_maintenance(impl_, options, where, work);
}

bool DbPool::is_corrupt() const noexcept { return impl_->corruption().is_set(); }

void DbPool::mark_corrupt() const {
  impl_->corruption().raise(
      {DbError::Corrupt, impl_->context().log.name() + " was marked as corrupt by the program"});
}

void DbPool::set_corruption_callback(detail::Callback<bool> callback) const {
  impl_->corruption().set_callback(std::move(callback));
}

JournalMode DbPool::journal_mode() const noexcept { return impl_->context().journal_mode; }
DbPoolMetrics DbPool::metrics() const noexcept { return impl_->metrics(); }
std::vector<StatementStats> DbPool::statements() const {
  return impl_->calls().statements().costliest();
}
asio::any_io_executor DbPool::get_executor() const noexcept { return impl_->executor(); }

bool tune_sqlite() noexcept { return sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0) == SQLITE_OK; }

}  // namespace copool
