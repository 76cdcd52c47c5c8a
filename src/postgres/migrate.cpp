#include "postgres/migrate.hpp"

#include "core/thread/blocking_queue.hpp"
#include "migrations/apply.hpp"
#include "postgres/migration_database.hpp"

namespace copool::detail {
namespace {

class Migrate final : public Returning<Result<bool>>, private BlockingJob {
 public:
  Migrate(PgSession& session, const PgPoolContext& context, ThreadGroup& threads,
          std::function<bool()> wanted)
      : session_(session),
        context_(context),
        queue_(asio::any_io_executor(), threads),
        wanted_(std::move(wanted)) {}

 private:
  void start() noexcept override {
    if (queue_.post(*this)) return;
    migrated_ = std::unexpected(
        context_.error(DbError::Acquire, "cannot start a thread for the migrations"));
    deliver();
  }
  void finish() noexcept override { deliver(); }

  void run() noexcept override {
    try {
      const PgPoolOptions& options = context_.options;
      PgMigrations database(session_, options.migration_schema, stop, wanted_);
      migrated_ = apply_migrations(database, {options.migrations, options.migration_rules,
                                              context_.strictness, std::chrono::minutes(1)});
    } catch (...) {
      const DbError error = current_error("the migrations").with_context(context_.options.name);
      migrated_ = std::unexpected(stop.requested() ? error.with_kind(DbError::Cancelled) : error);
    }
    const Lock lock(mutex_);
    ended_ = true;
  }

  void cancel(Stop why) noexcept override {
    const Lock lock(mutex_);
    // A COMMIT that has started is left to finish, and the request counts after it.
    if (ended_ || (!stop.request(why) && why != Stop::ContextDestroyed)) return;
    session_.interrupter().interrupt();
    session_.interrupter().close_socket();
  }

  Result<bool> take_result() override { return std::move(migrated_); }

  PgSession& session_;
  const PgPoolContext& context_;
  BlockingQueue queue_;
  const std::function<bool()> wanted_;
  Mutex mutex_;
  bool ended_ GUARDED_BY(mutex_) = false;
  Result<bool> migrated_;
};

}  // namespace

asio::awaitable<Result<bool>> migrate_primary(PgSession& session, const PgPoolContext& context,
                                              ThreadGroup& threads, std::function<bool()> wanted) {
  return await_operation<Migrate>(session, context, threads, std::move(wanted));
}

}  // namespace copool::detail
