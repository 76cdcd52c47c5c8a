#include <copool/sqlite/db_pool.hpp>

#include "sqlite/engine.hpp"
#include "sqlite/errand_call.hpp"
#include "sqlite/integrity.hpp"

namespace copool {
namespace detail {

Call::Call(const std::shared_ptr<Engine>& engine, const Request& asked)
    : request(asked), origin(Engine::running_here()), engine_(engine) {
  lane = request.lane;
  if (request.options.scope != nullptr) join(request.options.scope);
  if (request.options.transaction) {
    shares = lane == Lane::Read || request.batched ? Shares::Transaction : Shares::Locks;
  }
}

Call::~Call() = default;

void Call::join(ScopeRef scope) {
  use = ScopedUse(std::move(scope), engine_->supply(lane), request.where, engine_->setting().log);
}

const asio::any_io_executor& Call::home() const noexcept { return engine_->executor(); }

const asio::any_io_executor& CallInitiation::get_executor() const noexcept {
  return engine_->executor();
}

// Each of these holds a handle of its own, since the call may be gone before the engine returns.
void Call::start() noexcept { std::shared_ptr(engine_)->submit(*this); }
void Call::cancel(Stop why) noexcept { std::shared_ptr(engine_)->cancel(*this, why); }
void ChangeCall::start() noexcept { std::shared_ptr(engine_)->submit(*this); }
void ChangeCall::cancel(Stop why) noexcept { std::shared_ptr(engine_)->cancel(*this, why); }

Duration Call::worth_polling() const noexcept { return engine_->worth_polling(lane); }

void Call::log_failure() const {
  engine_->setting().log.warn("the read at {} failed: {}", describe(request.where), status.error());
}

ChangeCall::ChangeCall(std::shared_ptr<Engine> engine, std::unique_ptr<Change> wanted,
                       OperationOptions given)
    : change(std::move(wanted)),
      options(given),
      origin(Engine::running_here()),
      engine_(std::move(engine)) {}

const asio::any_io_executor& ChangeCall::home() const noexcept { return engine_->executor(); }

}  // namespace detail

using detail::await_operation;
using detail::ChangeCall;
using detail::Errand;
using detail::Session;

DbPool::DbPool(asio::any_io_executor executor, DbPoolOptions options, Where where)
    : engine_(detail::Engine::create(std::move(executor), std::move(options), where)) {}

asio::awaitable<Result<void>> DbPool::open(std::filesystem::path path,
                                           OperationOptions options) const {
  return await_operation<ChangeCall>(engine_, detail::make_open(std::move(path)), options);
}

asio::awaitable<Result<void>> DbPool::close() const {
  return await_operation<ChangeCall>(engine_, detail::make_close(), OperationOptions());
}

asio::awaitable<Result<void>> DbPool::reopen(std::filesystem::path path,
                                             OperationOptions options) const {
  return await_operation<ChangeCall>(engine_, detail::make_reopen(std::move(path)), options);
}

asio::awaitable<Result<void>> DbPool::reset_to_empty(OperationOptions options) const {
  return await_operation<ChangeCall>(engine_, detail::make_swap({}), options);
}

asio::awaitable<Result<void>> DbPool::replace_with_file(std::filesystem::path source,
                                                        OperationOptions options) const {
  auto swap = detail::make_swap({.locate = [file = std::move(source)] { return file; }});
  return await_operation<ChangeCall>(engine_, std::move(swap), options);
}

asio::awaitable<Result<void>> DbPool::backup_to(std::filesystem::path target,
                                                OperationOptions options, Where where) const {
  auto work = [&engine = *engine_, file = std::move(target)](Session& source,
                                                             const Errand& errand) {
    detail::back_up(source, engine.database().path(), file, errand);
  };
  return detail::await_errand(engine_, options, where, std::move(work));
}

asio::awaitable<Result<void>> DbPool::check_integrity(OperationOptions options, Where where) const {
  auto work = [&engine = *engine_](Session& session, const Errand&) {
    Result<void> whole =
        detail::attempt([&] { return detail::check_integrity(session, engine.database().path()); });
    if (!whole && whole.error().kind() == DbError::Corrupt) engine.mark_corrupt(whole.error());
    return whole;
  };
  return detail::await_errand(engine_, options, where, work);
}

bool DbPool::is_corrupt() const noexcept { return engine_->is_corrupt(); }

void DbPool::mark_corrupt() const {
  engine_->mark_corrupt(
      {DbError::Corrupt, engine_->setting().log.name() + " was marked as corrupt by the program"});
}

void DbPool::set_corruption_callback(detail::Callback<bool> callback) const {
  engine_->set_corruption_callback(std::move(callback));
}

JournalMode DbPool::journal_mode() const noexcept { return engine_->journal_mode(); }
DbPoolMetrics DbPool::metrics() const noexcept { return engine_->metrics(); }
asio::any_io_executor DbPool::get_executor() const noexcept { return engine_->executor(); }

}  // namespace copool
