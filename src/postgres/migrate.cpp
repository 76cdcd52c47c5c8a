#include "postgres/migrate.hpp"

#include "core/errors.hpp"
#include "core/thread/blocking_queue.hpp"
#include "core/thread/thread_group.hpp"
#include "migrations/apply.hpp"
#include "postgres/connection/session_setup.hpp"
#include "postgres/migration_database.hpp"

#include <future>

namespace copool::detail {
namespace {

class Migrate final : public Returning<Result<bool>>, private BlockingJob {
 public:
  Migrate(PgSession& session, const PgTarget& target, ThreadGroup& threads,
          std::function<bool()> wanted)
      : session_(session),
        target_(target),
        context_(*target.shared),
        threads_(threads),
        queue_(asio::any_io_executor(), threads),
        wanted_(std::move(wanted)) {}

 private:
  struct Link {
    explicit Link(Interrupter* of_session) : interrupter(of_session) {}

    Mutex mutex;
    /// Null once the migrations have ended.
    Interrupter* interrupter GUARDED_BY(mutex);
  };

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
      PgMigrations database(session_, std::bind_front(&Migrate::reconnect, this),
                            options.migration_schema, stop, wanted_);
      migrated_ = apply_migrations(database, {options.migrations, options.migration_rules,
                                              context_.strictness, std::chrono::minutes(1)});
    } catch (...) {
      const DbError error = current_error("the migrations").with_context(context_.options.name);
      migrated_ = std::unexpected(stop.requested() ? error.with_kind(DbError::Cancelled) : error);
    }
    const Lock lock(link_->mutex);
    link_->interrupter = nullptr;
    ended_.set_value();
  }

  PgSession& reconnect() {
    const auto use = [this](PgSession& session) {
      const Lock lock(link_->mutex);
      link_->interrupter = &session.interrupter();
    };
    use(session_);  // an earlier replacement is about to be destroyed
    or_throw(replacement_.connect(target_, stop, std::chrono::seconds(10)));
    use(*replacement_.get());
    return *replacement_.get();
  }

  void cancel(Stop why) noexcept override {
    const Lock lock(link_->mutex);
    // A COMMIT that has started is left to finish, and the request counts after it.
    const bool abandoned = why == Stop::ContextDestroyed;
    if (link_->interrupter == nullptr || (!stop.request(why) && !abandoned)) return;
    link_->interrupter->interrupt();
    if (abandoned || !close_socket_later()) link_->interrupter->close_socket();
  }

  /// A pooler drops the cancel request of a client that has gone, and the step would keep running.
  bool close_socket_later() noexcept {
    try {
      threads_.spawn([link = link_, ended = ended_.get_future().share()] {
        ended.wait_for(std::chrono::seconds(1));
        const Lock lock(link->mutex);
        if (link->interrupter != nullptr) link->interrupter->close_socket();
      });
      return true;
    } catch (...) {
      return false;
    }
  }

  Result<bool> take_result() override { return std::move(migrated_); }

  PgSession& session_;
  const PgTarget& target_;
  const PgPoolContext& context_;
  PgSessionSlot replacement_;
  ThreadGroup& threads_;
  BlockingQueue queue_;
  const std::function<bool()> wanted_;
  const std::shared_ptr<Link> link_ = std::make_shared<Link>(&session_.interrupter());
  std::promise<void> ended_;
  Result<bool> migrated_;
};

}  // namespace

asio::awaitable<Result<bool>> migrate_primary(PgSession& session, const PgTarget& target,
                                              ThreadGroup& threads, std::function<bool()> wanted) {
  return await_operation<Migrate>(session, target, threads, std::move(wanted));
}

}  // namespace copool::detail
