#pragma once

#include "postgres/worker.hpp"

namespace copool::detail {

/// Applies the migrations that the primary lacks, on a thread of its own, and returns whether there
/// were any. `session` and `target` must outlive it. It stops before its next step once `wanted`,
/// which any thread may call, returns false.
asio::awaitable<Result<bool>> migrate_primary(PgSession& session, const PgTarget& target,
                                              ThreadGroup& threads, std::function<bool()> wanted);

}  // namespace copool::detail
