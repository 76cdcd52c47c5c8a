#include "postgres/worker_connect.hpp"

#include "core/thread/thread_group.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

using SettingList = std::vector<std::pair<std::string, std::string>>;

/// What has been SET in the session, with the user and the role last, since they may take away the
/// right to set the rest. The server does not list custom settings, so `candidates` names some.
SettingList session_settings(PgSession& session, std::string_view candidates) {
  const std::array params{Param(candidates)};
  const CursorHandle rows = session.start({.sql = R"(
      SELECT name, pg_catalog.current_setting(name) FROM (
        SELECT 1, name FROM pg_catalog.pg_settings
         WHERE source = 'session' AND pg_catalog.left(name, 12) <> 'transaction_'
        UNION SELECT 2, name FROM pg_catalog.unnest(pg_catalog.string_to_array($1, ' ')) name
         WHERE pg_catalog.current_setting(name, true) <> ''
           AND name NOT IN (SELECT pg_catalog.lower(name) FROM pg_catalog.pg_settings)
        UNION VALUES (3, 'session_authorization'), (4, 'role')) found(rank, name)
       ORDER BY rank)",
                                           .params = params});
  return all_rows<SettingList::value_type>(*rows);
}

/// Tries each setting, so that a bad one fails the connect and not every call.
Result<void> apply_settings(PgSession& session, const SettingList& settings, StopFlag& stop) {
  for (const auto& setting : settings) {
    const auto try_it = [&](PgConnection&) {
      session.state().set(setting.first, setting.second);
      session.execute("SELECT");
      return Result<void>();
    };
    const Result<void> tried =
        session.run({.transactional = true, .stop = &stop, .caller = {.name = "settings"}}, try_it);
    if (!tried) {
      return std::unexpected(
          tried.error().with_context(fmt::format("{} in the option settings", setting.first)));
    }
  }
  return {};
}

/// The clean-up after each call would undo the hook's settings, so they join the option `settings`.
Result<void> run_on_connect(PgSession& session, const PgPoolContext& shared, StopFlag& stop) {
  if (!shared.options.on_connect) return {};
  std::string candidates;
  const auto note_names = [&](std::string_view text) {
    for (const std::string_view name : dotted_names(text)) candidates += to_lower(name) + ' ';
  };
  const auto observe = [&](const PgProtocol::Request& request) {
    note_names(request.sql);
    for (const Param& param : request.params) {
      param.visit([&]<class T>(const T& value) {
        if constexpr (std::same_as<T, std::string_view>) note_names(value);
      });
    }
  };

  SettingList made;
  const auto run_hook = [&](PgConnection& db) {
    const SettingList before = session_settings(session, "");
    shared.strictness.check_callback(shared.options.on_connect.run(db), "on_connect");
    made = session_settings(session, std::string(candidates));
    std::erase_if(made, [&](const auto& one) { return std::ranges::count(before, one) > 0; });
    return Result<void>();
  };
  Result<void> outcome = session.run(
      {.writes = true, .stop = &stop, .caller = {.name = "on_connect"}, .observer = observe},
      run_hook);
  for (const auto& [name, value] : made) session.state().set(name, value);
  return outcome;
}

class Connect final : public Returning<Result<PgWorker>>, private BlockingJob {
 public:
  Connect(PgTarget target, ThreadGroup& threads)
      : target_(std::move(target)), threads_(threads), queue_(asio::any_io_executor(), threads) {}

 private:
  void start() noexcept override {
    if (queue_.post(*this)) return;
    worker_.emplace(std::unexpect, DbError::Acquire, "cannot start a thread for the connect");
    deliver();
  }
  void finish() noexcept override { deliver(); }

  void run() noexcept override {
    std::unique_ptr<PgSession> session;
    Result<void> made;
    try {
      made = prepare(session);
    } catch (...) {
      made = std::unexpected(current_error("the connect"));
    }
    set_interrupter(nullptr);
    if (made) {
      worker_.emplace(std::in_place, std::move(session), threads_);
    } else {
      session.reset();
      const auto kind = stop.requested() ? DbError::Cancelled : DbError::Acquire;
      // No caller's write is in doubt, whatever became of on_connect's.
      const DbError& cause = made.error();
      worker_.emplace(std::unexpect, DbError(kind, cause.message())
                                         .with_sqlstate(cause.sqlstate())
                                         .with_exception(cause.exception()));
    }
  }

  Result<void> prepare(std::unique_ptr<PgSession>& session) {
    Result<PgEndpoint> endpoint = connect_to_server(target_, {&stop});
    if (!endpoint) return std::unexpected(std::move(endpoint.error()));
    session = std::make_unique<PgSession>(std::move(*endpoint), target_);
    set_interrupter(&session->interrupter());
    if (stop.requested()) return std::unexpected(call_stopped());

    const PgPoolContext& shared = *target_.shared;
    if (Result<void> done = session->initialise(); !done) return done;
    if (Result<void> done = apply_settings(*session, shared.options.settings, stop); !done) {
      return done;
    }
    if (Result<void> done = run_on_connect(*session, shared, stop); !done) {
      return std::unexpected(done.error().with_context("on_connect"));
    }
    if (!session->is_broken()) return {};
    return std::unexpected(DbError(DbError::Acquire, "the new connection was lost"));
  }

  void set_interrupter(Interrupter* interrupter) {
    const Lock lock(mutex_);
    interrupter_ = interrupter;
  }

  void cancel(Stop why) noexcept override {
    stop.request(why);
    const Lock lock(mutex_);
    if (interrupter_ == nullptr) return;
    interrupter_->interrupt();
    interrupter_->close_socket();
  }

  Result<PgWorker> take_result() override { return std::move(*worker_); }

  const PgTarget target_;
  ThreadGroup& threads_;
  BlockingQueue queue_;
  Mutex mutex_;
  Interrupter* interrupter_ GUARDED_BY(mutex_) = nullptr;
  std::optional<Result<PgWorker>> worker_;
};

}  // namespace

asio::awaitable<Result<PgWorker>> connect_worker(const PgTarget& target, ThreadGroup& threads) {
  return await_operation<Connect>(target, threads);
}

}  // namespace copool::detail
