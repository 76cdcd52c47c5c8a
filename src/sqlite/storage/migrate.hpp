#pragma once

#include "sqlite/connection/session.hpp"
#include "sqlite/storage/pool_context.hpp"

namespace copool::detail {

/// Applies, in order, the migrations that the database lacks, and returns whether there were any.
/// When a step has changed its connection, `reconnect` must replace `writer` with a new one.
bool migrate(Session& writer, const std::function<Session&()>& reconnect,
             const PoolContext& context, const StopFlag& stop);

}  // namespace copool::detail
