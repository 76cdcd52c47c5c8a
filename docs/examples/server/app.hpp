#pragma once

#include "events.hpp"
#include "http.hpp"

#include <copool/copool.hpp>

namespace notes {

/// 32 random hex digits.
std::string new_token();

/// The options of the pool that the command line can set.
struct DatabaseSettings {
  std::size_t max_waiters = 10'000;
  std::optional<std::uint64_t> full_scan_limit;
  copool::Checkpoints checkpoints = copool::Checkpoints::Automatic;
};

/// The notes service: its database and its routes.
class App {
 public:
  App(const asio::any_io_executor& executor, std::filesystem::path folder, std::string admin_token,
      const DatabaseSettings& database);

  /// Opens and migrates the database. A damaged one is no reason not to start: it can be restored.
  asio::awaitable<copool::Result<void>> open();
  asio::awaitable<Response> handle(const Request& request);
  /// Ends the event streams, which would otherwise never let the server drain.
  void end_streams() { events_.close(); }
  asio::awaitable<copool::Result<void>> close() { return pool_.close(); }

 private:
  /// What a route is given.
  struct Context {
    const Request& request;
    /// The part of the path that the route has "{id}" for.
    std::string id;
    std::int64_t user;
    copool::CallOptions call;
  };
  struct Route;

  asio::awaitable<Response> dispatch(const Route& route, const Request& request, std::string id);
  asio::awaitable<void> relay_changes(copool::Subscription changes);

  asio::awaitable<Response> add_user(const Context& context);
  asio::awaitable<Response> revoke_token(const Context& context);
  asio::awaitable<Response> add_note(const Context& context);
  asio::awaitable<Response> import_notes(const Context& context);
  asio::awaitable<Response> search_notes(const Context& context);
  asio::awaitable<Response> export_notes(const Context& context);
  asio::awaitable<Response> get_note(const Context& context);
  asio::awaitable<Response> delete_note(const Context& context);
  asio::awaitable<Response> list_snapshots(const Context& context);
  asio::awaitable<Response> take_snapshot(const Context& context);
  asio::awaitable<Response> restore_snapshot(const Context& context);
  asio::awaitable<Response> stream_events(const Context& context);
  asio::awaitable<Response> show_metrics(const Context& context);
  asio::awaitable<Response> show_pools(const Context& context);
  asio::awaitable<Response> show_statements(const Context& context);

  const std::filesystem::path folder_;
  const std::string admin_token_;
  copool::DbPool pool_;
  copool::SnapshotStore snapshots_;
  copool::ReadCache<std::string, std::optional<std::int64_t>> user_by_token_;
  Events events_;
};

}  // namespace notes
