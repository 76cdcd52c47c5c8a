#include <copool/sqlite/db_pool.hpp>

#include "sqlite/connection/spool.hpp"
#include "sqlite/connection/sql_text.hpp"
#include "sqlite/db_pool_impl.hpp"

namespace copool {
namespace detail {
namespace {

/// A stream's rows from SQLite. It begins as an ordinary read, which orders it among the pool's
/// calls and lifecycle operations, and then goes on with a connection of its own.
class SqliteStream final : public StreamSource {
 public:
  SqliteStream(std::shared_ptr<DbPoolImpl> pool, SqlText sql, SqlArgs args)
      : pool_(std::move(pool)), sql_(sql.text), args_(std::move(args)), where_(sql.where) {}

 private:
  asio::awaitable<Result<void>> prepare(Stream& stream) override {
    const auto work = [this, &stream](Connection& db) {
      set_opening(true);
      Result<void> opened =
          attempt([&] { return stream.open_source([&] { open(Session::of(db)); }); });
      set_opening(false);
      return opened;
    };
    using Opening = ClosureCall<std::remove_const_t<decltype(work)>>;
    auto call = make_operation<Opening>(
        work, pool_, Call::Request{CallKind::Read, false, {.allow_full_scan = true}, where_});
    call->reported = false;
    opening_stop_ = &call->stop;
    return Opening::awaited(std::move(call));
  }

  void set_opening(bool opening) {
    const Lock lock(mutex_);
    opening_ = opening;
  }

  /// Outside WAL mode the opening call reads every row, which may take long.
  void disconnect() noexcept override {
    const Lock lock(mutex_);
    if (opening_) opening_stop_->request(Stop::Cancelled);
  }

  /// Outside WAL mode, an open read keeps the writer from committing.
  bool would_block_writes(const Session& reader) const {
    const Inspector& inspector = reader.inspector();
    return pool_->database().mode() != JournalMode::Wal ||
           std::ranges::any_of(inspector.attached(), [&](const std::string& name) {
             return !inspector.file_of(name).empty() &&
                    inspector.value("PRAGMA " + quote_name(name) + ".journal_mode") != "wal";
           });
  }

  void open(Session& reader) {
    if (!would_block_writes(reader)) {
      session_ = pool_->database().connect_reader(reader.stop_flag());
      session_->set_stop_flag(nullptr);
      session_->transaction().begin_read();
      session_->start_watching(pool_->calls().statements(), where_, /*scan_limit=*/std::nullopt);
      session_->enter(SqlSource::Transaction, {where_});
      entered_ = holds_wal_ = true;
      cursor_.emplace(session_->start(sql_, params_of(args_), /*lazy=*/true));
      return;
    }
    const CursorHandle rows = reader.start(sql_, params_of(args_), /*lazy=*/false);
    Spool spool = spool_rows(static_cast<Statement&>(*rows));
    session_ = std::move(spool.session);
    session_->mistakes().set_strictness(pool_->context().strictness);
    session_->enter(SqlSource::NoTransaction, {where_});
    entered_ = true;
    cursor_.emplace(session_->start(spool.select, {}, /*lazy=*/false));
    static_cast<Statement&>(**cursor_).set_written_as(sql_);
  }

  Cursor& cursor(StopFlag& stop) override {
    session_->set_stop_flag(&stop);
    return **cursor_;
  }

  Result<void> close(Result<void> outcome) noexcept override {
    cursor_.reset();
    Result<void> left;
    if (entered_) session_->leave(left);
    if (holds_wal_ && session_->damage()) pool_->corruption().raise(*session_->damage());
    session_.reset();
    holds_wal_ = false;
    return outcome ? left : outcome;
  }

  bool holds_wal() const noexcept override { return holds_wal_; }

  const std::shared_ptr<DbPoolImpl> pool_;
  const std::string sql_;
  const SqlArgs args_;
  const std::source_location where_;
  std::unique_ptr<Session> session_;
  std::optional<CursorHandle> cursor_;
  bool entered_ = false;
  std::atomic<bool> holds_wal_ = false;
  Mutex mutex_;
  /// The stop flag of the call that opens the stream, which is valid while that runs.
  StopFlag* opening_stop_ = nullptr;
  bool opening_ GUARDED_BY(mutex_) = false;
};

}  // namespace
}  // namespace detail

std::shared_ptr<detail::Stream> DbPool::make_stream(detail::SqlText sql, SqlArgs args) const {
  const detail::PoolContext& context = impl_->context();
  const DbPoolOptions& options = context.options;
  return impl_->streams().add(
      {impl_->executor(), impl_->blocking_executor(), options.run_timeout,
       options.stream_idle_timeout},
      {.size = options.max_streams,
       .checkout_timeout = options.checkout_timeout,
       .max_waiters = options.max_waiters,
       .name = context.log.name() + " (max_streams)",
       .logger = options.logger},
      std::make_unique<detail::SqliteStream>(impl_->shared_from_this(), sql, std::move(args)),
      impl_, sql.where);
}

}  // namespace copool
