#include "postgres/connection/session_setup.hpp"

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

}  // namespace

Result<void> PgSessionSlot::connect(const PgTarget& target, StopFlag& stop, Duration timeout) {
  Result<void> made;
  try {
    made = set_up(target, stop, timeout);
  } catch (...) {
    made = std::unexpected(current_error("the connect"));
  }
  if (made) return made;
  take();
  // No caller's write has an unknown outcome, whatever became of on_connect's.
  const DbError& cause = made.error();
  return std::unexpected(
      DbError(stop.requested() ? DbError::Cancelled : DbError::Acquire, cause.message())
          .with_sqlstate(cause.sqlstate())
          .with_exception(cause.exception()));
}

Result<void> PgSessionSlot::set_up(const PgTarget& target, StopFlag& stop, Duration timeout) {
  Result<PgEndpoint> endpoint = connect_to_server(target, WaitLimit::within(timeout, &stop));
  if (!endpoint) return std::unexpected(std::move(endpoint.error()));
  auto made = std::make_unique<PgSession>(std::move(*endpoint), target);
  PgSession& fresh = *made;
  {
    const Lock lock(mutex_);
    session_ = std::move(made);
  }
  if (stop.requested()) return std::unexpected(call_stopped());

  const PgPoolContext& context = *target.shared;
  if (Result<void> done = fresh.initialise(); !done) return done;
  if (Result<void> done = apply_settings(fresh, context.options.settings, stop); !done) return done;
  if (Result<void> done = run_on_connect(fresh, context, stop); !done) {
    return std::unexpected(done.error().with_context("on_connect"));
  }
  if (!fresh.is_broken()) return {};
  return std::unexpected(DbError(DbError::Acquire, "the new connection was lost"));
}

std::unique_ptr<PgSession> PgSessionSlot::take() noexcept {
  const Lock lock(mutex_);
  return std::move(session_);
}

void PgSessionSlot::interrupt() noexcept {
  const Lock lock(mutex_);
  if (session_) session_->interrupter().interrupt();
}

void PgSessionSlot::close_socket() noexcept {
  const Lock lock(mutex_);
  if (session_) session_->interrupter().close_socket();
}

}  // namespace copool::detail
