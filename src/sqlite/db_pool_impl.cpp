#include "sqlite/db_pool_impl.hpp"

#include "core/stats/pool_registry.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

std::optional<ContextBinding> bind_if_set(asio::any_io_executor executor) {
  return executor ? std::make_optional<ContextBinding>(std::move(executor)) : std::nullopt;
}

}  // namespace

DbPoolImpl::DbPoolImpl(asio::any_io_executor executor, DbPoolOptions options)
    : binding_(std::move(executor)),
      // The options must not keep an executor whose context may be destroyed first.
      blocking_binding_(bind_if_set(std::exchange(options.blocking_executor, nullptr))),
      context_(std::move(options)),
      dispatcher_(binding_, context_, current_, blocking_binding_.has_value()) {}

std::shared_ptr<DbPoolImpl> DbPoolImpl::create(asio::any_io_executor executor,
                                               DbPoolOptions options, std::source_location where) {
  auto owner = std::make_shared<DbPoolImpl>(std::move(executor), std::move(options));
  DbPoolImpl* const pool = owner.get();
  pool->start(owner);
  auto registration =
      pool_registry::add([pool, where](Inventory& all) { pool->describe_to(all, where); });
  return {pool, [last = std::move(owner), registered = std::move(registration)](auto*) mutable {
            registered.reset();
            const std::shared_ptr<DbPoolImpl> alive = std::move(last);
            alive->dispatcher_.update(
                [&](Locked& locked) { alive->lifecycle_.close_in_background(locked); });
          }};
}

void DbPoolImpl::start(const std::shared_ptr<DbPoolImpl>& self) {
  self_ = self;
  const auto add_thread = [&](auto& loop) {
    dispatcher_.add_thread(blocking_executor(), [weak = self_, &loop] {
      const std::shared_ptr<DbPoolImpl> alive = weak.lock();
      return alive ? loop.run_once() : NextAction::Retire;
    });
  };
  add_thread(writer_);
  for (WorkerId id = maintenance_id; id < dispatcher_.workers(); ++id) {
    add_thread(readers_.emplace_back(id, dispatcher_, corruption_));
  }
  add_thread(syncer_);
  add_thread(releaser_);
  add_thread(lifecycle_);

  dispatcher_.with_lock(now(), [&](Locked& locked) {
    locked->alarm = binding_.make_alarm(self, [this] { on_alarm(); });
  });
  binding_.on_shutdown(self, [this] { on_shutdown(binding_); });
  if (blocking_binding_) {
    blocking_binding_->on_shutdown(self, [this] { on_shutdown(*blocking_binding_); });
  }
}

asio::any_io_executor DbPoolImpl::blocking_executor() const noexcept {
  return blocking_binding_ ? blocking_binding_->executor() : nullptr;
}

void DbPoolImpl::on_alarm() {
  ForkHandler::run_deferred();
  bool optimize_due = false;
  dispatcher_.update([&](Locked& locked) {
    if (!locked->alarm) return;
    // Each part asks again for the next deadline that it has.
    locked->alarm->set(never);
    dispatcher_.expire(locked);
    lifecycle_.expire(locked);
    optimize_due = optimize_timer_.take_due(locked);
  });
  if (optimize_due) optimize_timer_.start();
}

void DbPoolImpl::on_shutdown(ContextBinding& destroyed) noexcept {
  const std::scoped_lock one_at_a_time(shutdown_mutex_);
  dispatcher_.update([&](Locked& locked) {
    lifecycle_.shut_down(locked);
    dispatcher_.stop_running_calls(locked, Stop::ContextDestroyed);
  });
  // The blocking executor may never run again, so this thread does the last sync and the close.
  dispatcher_.stop_threads();
  releaser_.release_all();
  syncer_.run_once();
  lifecycle_.run_once();

  corruption_.set_callback(nullptr);
  dispatcher_.with_lock(now(), [&](Locked& locked) {
    assert(locked->lifecycle.pending.empty() && current_.database() == nullptr);
    locked->alarm.reset();
    destroyed.drop_executor();
    if (blocking_binding_) blocking_binding_->drop_executor();
  });
}

void DbPoolImpl::reset_in_child() {
  const bool was_idle = dispatcher_.was_idle_at_fork();
  SharedState& state = dispatcher_.reset_in_child();
  // A database in memory has no locks, so the child can keep its copy.
  const bool in_memory_only =
      was_idle && context_.journal_mode == JournalMode::Memory && !database().has_files();
  if (in_memory_only || (was_idle && !state.lifecycle.has_database())) return;

  // The parent's connections are never closed here. That could roll back the parent's transaction,
  // or delete its WAL.
  if (state.lifecycle.has_database()) {
    state.lifecycle.set_state(DbPoolState::ClosedByFork, state.lifecycle.path());
  }
  std::construct_at(&current_, context_);
  for (MetricsRecorder& recorder : context_.recorders) std::construct_at(&recorder);
  context_.journal_mode = JournalMode::Unknown;
  corruption_.reset_in_child(state);
  optimize_timer_.reset_in_child();

  ForkHandler::defer([weak = self_] {
    const std::shared_ptr<DbPoolImpl> pool = weak.lock();
    if (!pool) return;
    pool->context_.notifier->publish_state(/*open=*/false);
    pool->dispatcher_.update([&](Locked& locked) { pool->lifecycle_.state_changed(locked); });
  });
}

Resource DbPoolImpl::resource(CallKind kind) {
  const bool reads = kind == CallKind::Read;
  return {&context_.recorder(kind), context_.log.name() + (reads ? " (readers)" : " (writer)"),
          reads ? context_.options.readers : 1};
}

DbPoolMetrics DbPoolImpl::metrics() noexcept {
  return {.readers = context_.recorder(CallKind::Read).read(),
          .writer = context_.recorder(CallKind::Write).read(),
          .commits = context_.commits.get(),
          .syncs = context_.syncs.get(),
          .wal_bytes = context_.wal_bytes,
          .inline_reads = context_.inline_reads.get(),
          .read_pauses = context_.read_pauses.get()};
}

void DbPoolImpl::describe_to(Inventory& inventory, std::source_location made_at) {
  const std::string name = context_.log.name();
  const DbPoolOptions& options = context_.options;
  const DbPoolMetrics current = metrics();
  inventory.pools.push_back({name, PoolInfo::Kind::SqliteReaders, options.readers,
                             options.checkout_timeout, current.readers, made_at});
  inventory.pools.push_back(
      {name, PoolInfo::Kind::SqliteWriter, 1, options.checkout_timeout, current.writer, made_at});
  inventory.databases.push_back({name, context_.journal_mode != JournalMode::Unknown,
                                 corruption_.is_set(), current.commits, current.syncs,
                                 current.wal_bytes});
  inventory.calls.push_back(context_.calls.info());
}

}  // namespace copool::detail
