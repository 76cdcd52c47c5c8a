#pragma once

#include "core/stats/call_stats.hpp"
#include "core/strictness.hpp"

#include <copool/postgres/options.hpp>

#include <atomic>

namespace copool::detail {

/// What the connections of one `PgPool` share. It may outlive the pool. Thread-safe.
struct PgPoolContext {
  explicit PgPoolContext(PgPoolOptions given)
      : options(std::move(given)), log(options.logger, options.name) {}

  DbError error(DbError::Kind kind, std::string_view text) const {
    return {kind, fmt::format("{}: {}", options.name, text)};
  }

  /// Retires the connections to the primary that have `version`. False if that has been done.
  bool replace_primary(std::uint64_t version) {
    if (!primary_version.compare_exchange_strong(version, version + 1)) return false;
    on_primary_replaced();
    return true;
  }

  const PgPoolOptions options;
  const Log log;
  const Strictness strictness{options.strict, log};
  CallStats calls{options.on_call, options.slow_call, log};
  /// Counts the changes that may have made prepared statements stale.
  std::atomic<std::uint64_t> schema_version = 0;
  /// Counts the times that another server may have become the primary.
  std::atomic<std::uint64_t> primary_version = 0;
  /// The last connect to the primary had to settle for a server that is read-only.
  std::atomic<bool> primary_is_read_only = false;
  /// Set before the first connect.
  std::function<void()> on_primary_replaced;
};

}  // namespace copool::detail
