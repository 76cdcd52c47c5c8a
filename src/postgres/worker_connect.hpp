#pragma once

#include "postgres/worker.hpp"

namespace copool::detail {

/// Makes a connection for a pool, on a thread that ends with the connect: it connects, checks the
/// option `settings`, and runs `on_connect`.
asio::awaitable<Result<PgWorker>> connect_worker(const PgTarget& target, ThreadGroup& threads);

}  // namespace copool::detail
