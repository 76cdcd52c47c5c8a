#include <copool/postgres/pool.hpp>

#include "postgres/connection/session_setup.hpp"
#include "postgres/pg_pool_impl.hpp"

namespace copool {
namespace detail {
namespace {

/// A stream's rows from PostgreSQL, on a connection made for it. Between chunks the socket is not
/// read, so the server waits with the remaining rows.
class PgStream final : public StreamSource {
 public:
  PgStream(std::weak_ptr<PgPoolImpl> pool, SqlText sql, SqlArgs args)
      : pool_(std::move(pool)), sql_(sql.text), args_(std::move(args)), where_(sql.where) {}

 private:
  /// Lists the servers to try: the replicas that can be used, and then the primary.
  asio::awaitable<Result<void>> prepare(Stream& /*stream*/) override {
    const std::shared_ptr<PgPoolImpl> pool = pool_.lock();
    const std::shared_ptr<const PgServers> servers = pool->servers();
    if (!servers) co_return std::unexpected(pool->not_open());
    const std::size_t turn = pool->next_turn();
    for (std::size_t i = 0, count = servers->replicas(); i < count; ++i) {
      const std::size_t replica = 1 + (turn + i) % count;
      if (servers->is_current(replica) && servers->impl(replica)->is_reachable()) {
        targets_.push_back(servers->targets[replica]);
      }
    }
    targets_.push_back(servers->targets.front());
    co_return Result<void>();
  }

  void connect(StopFlag& stop) {
    const PgPoolOptions& options = targets_.front().shared->options;
    const Duration timeout =
        options.checkout_timeout > Duration::zero() ? options.checkout_timeout : no_timeout;
    Result<void> made;
    for (const PgTarget& target : targets_) {
      made = slot_.connect(target, stop, timeout);
      if (made || stop.requested()) break;
    }
    or_throw(made);
  }

  Cursor& cursor(StopFlag& stop) override {
    if (!cursor_) {
      connect(stop);
      slot_.get()->begin(
          {.transactional = true, .stop = &stop, .caller = {where_}, .counted = true});
      cursor_.emplace(slot_.get()->start(
          {.sql = sql_, .params = params_of(args_), .row_by_row = true, .from_user = true}));
    }
    return **cursor_;
  }

  Result<void> close(Result<void> outcome) noexcept override {
    PgSession* const session = slot_.get();
    if (session == nullptr) return outcome;
    if (!outcome && session->is_sending_rows()) {
      // The protocol cannot skip the remaining rows. A pooler drops the cancel request of a client
      // that has gone, so that is waited for first.
      session->interrupter().interrupt();
      std::ignore = session->interrupter().disarm();
      slot_.close_socket();
    }
    cursor_.reset();
    const Result<void> ended = session->end(outcome);
    slot_.take();
    return outcome ? ended : outcome;
  }

  void interrupt() noexcept override { slot_.interrupt(); }
  void disconnect() noexcept override { slot_.close_socket(); }

  /// The stream's handle keeps the pool alive for as long as `prepare` can run.
  const std::weak_ptr<PgPoolImpl> pool_;
  const std::string sql_;
  const SqlArgs args_;
  const std::source_location where_;
  std::vector<PgTarget> targets_;
  PgSessionSlot slot_;
  std::optional<CursorHandle> cursor_;
};

}  // namespace
}  // namespace detail

std::shared_ptr<detail::Stream> PgPool::make_stream(detail::SqlText sql, SqlArgs args) const {
  const PgPoolOptions& options = pool_->options();
  return pool_->streams().add(
      {pool_->executor(), nullptr, options.run_timeout, options.stream_idle_timeout},
      {.size = options.max_streams,
       .checkout_timeout = options.checkout_timeout,
       .max_waiters = options.max_waiters,
       .name = options.name + " (max_streams)",
       .logger = options.logger},
      std::make_unique<detail::PgStream>(pool_, sql, std::move(args)), pool_, sql.where);
}

}  // namespace copool
