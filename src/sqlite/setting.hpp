#pragma once

#include "core/log.hpp"
#include "core/meter.hpp"
#include "core/strictness.hpp"
#include "sqlite/feed.hpp"

#include <copool/sqlite/detail/job.hpp>
#include <copool/sqlite/options.hpp>

namespace copool::detail {

/// What stays the same for a pool, whichever file it has open.
struct Setting {
  explicit Setting(DbPoolOptions given)
      : options(std::move(given)), log(options.logger, options.name) {}

  Meter& meter(Lane lane) { return meters[static_cast<std::size_t>(lane)]; }

  DbPoolOptions options;
  Log log;
  const Strictness strictness{options.strict, log};
  const std::shared_ptr<Feed> feed = std::make_shared<Feed>();
  std::array<Meter, 3> meters;
  Figure<std::uint64_t> commits;  // written by the writer
  Figure<std::uint64_t> syncs;    // written by whoever syncs
  std::atomic<std::uint64_t> wal_bytes = 0;
};

}  // namespace copool::detail
