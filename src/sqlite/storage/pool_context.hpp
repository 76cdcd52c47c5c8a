#pragma once

#include "core/log.hpp"
#include "core/stats/call_stats.hpp"
#include "core/stats/metrics_recorder.hpp"
#include "core/strictness.hpp"
#include "core/time.hpp"
#include "sqlite/storage/commit_notifier.hpp"

#include <copool/sqlite/detail/job.hpp>
#include <copool/sqlite/options.hpp>

namespace copool::detail {

/// A pool's options, log and statistics, which last whichever file it has open.
struct PoolContext {
  explicit PoolContext(DbPoolOptions given)
      : options(std::move(given)), log(options.logger, options.name) {}

  Duration checkout_timeout(const CallOptions& call) const noexcept {
    return timeout_or(call.checkout_timeout, options.checkout_timeout);
  }
  Duration run_timeout(const CallOptions& call) const noexcept {
    return timeout_or(call.timeout, options.run_timeout);
  }
  MetricsRecorder& recorder(CallKind kind) { return recorders[static_cast<std::size_t>(kind)]; }

  DbPoolOptions options;
  Log log;
  const Strictness strictness{options.strict, log};
  const std::shared_ptr<CommitNotifier> notifier = std::make_shared<CommitNotifier>();
  CallStats calls{options.on_call, options.slow_call, log};
  std::array<MetricsRecorder, 3> recorders;
  RelaxedCounter<std::uint64_t> inline_reads;  // written under the pool's lock
  RelaxedCounter<std::uint64_t> read_pauses;   // written by the writer
  RelaxedCounter<std::uint64_t> commits;       // written by the writer
  RelaxedCounter<std::uint64_t> syncs;         // written by whoever syncs
  std::atomic<std::uint64_t> wal_bytes = 0;
  /// `Unknown` while no database is open.
  std::atomic<JournalMode> journal_mode = JournalMode::Unknown;
};

}  // namespace copool::detail
