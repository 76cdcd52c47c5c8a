#pragma once

#include "core/stats/metrics_recorder.hpp"
#include "pool/pool_effects.hpp"

#include <copool/pool/detail/handle.hpp>

namespace copool::detail {

/// Runs a pool's connects and resets, as coroutines on one strand. Thread-safe.
class Connector {
 public:
  /// Called exactly once for each task. It keeps the connector alive until then.
  using Done = std::function<void(ConnectionTask&, const TaskOutcome&)>;

  Connector(const asio::any_io_executor& executor, Driver& driver, const PoolOptions& options,
            const MetricsRecorder& recorder);

  /// If the context is destroyed first, the task's `stop` says so when `done` is called.
  void start(std::shared_ptr<ConnectionTask> task, Done done);
  void stop(std::weak_ptr<ConnectionTask> task, Stop why);
  /// Call when the context is being destroyed, and nothing more will be started or stopped.
  void drop_strand() noexcept { strand_ = nullptr; }

  /// Whether the last connect to end found a working server.
  bool is_reachable() const noexcept { return reachable_; }

 private:
  struct Run;

  void spawn(const std::shared_ptr<Run>& run);
  asio::awaitable<void> perform(Run& run);
  void finish(Run& run, Result<void> result);
  DbError error(DbError::Kind kind, std::string_view text) const;

  Driver& driver_;
  const PoolOptions& options_;
  const MetricsRecorder& recorder_;
  asio::any_io_executor strand_;
  std::atomic<bool> reachable_ = true;
};

}  // namespace copool::detail
