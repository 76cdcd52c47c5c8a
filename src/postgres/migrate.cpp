#include "postgres/migrate.hpp"

#include "core/thread/thread_group.hpp"
#include "migrations/apply.hpp"
#include "postgres/migration_database.hpp"

namespace copool::detail {
namespace {

class Migrate final : public Returning<Result<bool>> {
 public:
  Migrate(PgSession& session, const PgPoolContext& context, ThreadGroup& threads,
          std::function<bool()> wanted)
      : session_(session), context_(context), threads_(threads), wanted_(std::move(wanted)) {}

 private:
  void start() noexcept override {
    try {
      threads_.spawn([this] { run(); });
    } catch (...) {
      migrated_ = std::unexpected(current_error("starting a thread for the migrations"));
      deliver();
    }
  }

  void run() noexcept {
    try {
      const PgPoolOptions& options = context_.options;
      PgMigrations database(session_, options.migration_schema, stop_, wanted_);
      migrated_ = apply_migrations(database, {options.migrations, options.migration_rules,
                                              context_.strictness, std::chrono::minutes(1)});
    } catch (...) {
      const DbError error = current_error("the migrations").with_context(context_.options.name);
      migrated_ = std::unexpected(stop_.requested() ? error.with_kind(DbError::Cancelled) : error);
    }
    {
      const Lock lock(mutex_);
      ended_ = true;
    }
    deliver();
  }

  void cancel(Stop why) noexcept override {
    const Lock lock(mutex_);
    // A COMMIT that has started is left to finish, and the request counts after it.
    if (ended_ || (!stop_.request(why) && why != Stop::ContextDestroyed)) return;
    session_.interrupter().interrupt();
    session_.interrupter().close_socket();
  }

  Result<bool> take_result() override { return std::move(migrated_); }

  PgSession& session_;
  const PgPoolContext& context_;
  ThreadGroup& threads_;
  const std::function<bool()> wanted_;
  StopFlag stop_;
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
