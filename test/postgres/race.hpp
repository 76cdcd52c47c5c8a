#pragma once

#include "postgres/pg_fixture.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/strand.hpp>
#include <thread>

namespace copool::test {

/// Inserts fewer than 100 ids, from `first` upwards, and notes those that were acknowledged.
using Inserter = asio::awaitable<void> (*)(PgPool pool, int first, std::vector<int>& acknowledged);

/// Runs six inserters on two threads and three connections, and then closes their pool. Returns
/// the acknowledged ids in the form of `PgTest::ids`.
inline std::string race_inserters(Via via, Inserter insert) {
  asio::io_context context;
  const PgPool shared(context.get_executor(),
                      {.primary = address_of(via),
                       .max_size = 3,
                       .checkout_timeout = no_timeout,
                       .statement_cache = via == Via::TransactionPooler ? 0U : 256U});
  value(Task(context, shared.open()).get());

  std::array<std::vector<int>, 6> acknowledged;
  std::atomic<std::size_t> left = acknowledged.size();
  int first = 0;
  for (auto& mine : acknowledged) {
    asio::co_spawn(asio::make_strand(context), insert(shared, first += 100, mine),
                   [&](const std::exception_ptr& thrown) {
                     EXPECT_FALSE(thrown);
                     if (--left == 0) asio::co_spawn(context, shared.close(), asio::detached);
                   });
  }
  context.restart();
  std::thread second([&] { context.run(); });
  context.run();
  second.join();
  EXPECT_EQ(shared.metrics().primary.total, 0);

  std::string ids;
  for (const auto& mine : acknowledged) {
    for (const int id : mine) ids += (ids.empty() ? "" : ",") + std::to_string(id);
  }
  return ids;
}

}  // namespace copool::test
