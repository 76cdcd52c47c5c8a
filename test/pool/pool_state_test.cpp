// The decisions of a pool, with no event loop.

#include "pool/pool_state.hpp"

#include <gmock/gmock.h>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;

struct IdleRequest final : CheckoutRequest {
  void grant(PooledConnection& /*connection*/) noexcept override {}
  void refuse(DbError /*error*/) noexcept override {}
};

class PoolStateTest : public ::testing::Test {
 protected:
  PoolState::Change change() { return {now, effects}; }

  /// Takes the one effect that there must be.
  template <class Effect>
  Effect take() {
    EXPECT_EQ(effects.actions.size(), 1);
    return std::get<Effect>(std::move(std::exchange(effects, {}).actions.at(0)));
  }

  /// Has `request` get a new connection.
  PooledConnection& connect_for(CheckoutRequest& request) {
    EXPECT_EQ(state.acquire(change(), request), nullptr);
    const auto task = take<PoolEffects::StartTask>().task;
    task->connection = std::make_unique<PooledConnection>();
    state.connect_ended(change(), *task, {});
    const auto grant = take<PoolEffects::Grant>();
    EXPECT_EQ(grant.request, &request);
    return *grant.connection;
  }

  std::array<IdleRequest, 2> requests;
  const PoolOptions options{.max_size = 1, .checkout_timeout = 1s};
  MetricsRecorder recorder;
  PoolState state{options, PoolContent::Connections, recorder};
  PoolEffects effects;
  TimePoint now{1h};
};

TEST_F(PoolStateTest, AWaiterGetsTheConnectionAtCheckIn) {
  PooledConnection& connection = connect_for(requests[0]);
  EXPECT_EQ(state.acquire(change(), requests[1]), nullptr);
  EXPECT_EQ(state.next_deadline(), now + 1s);
  state.check_in(change(), connection, /*reusable=*/true);
  EXPECT_EQ(take<PoolEffects::Grant>().request, &requests[1]);
  EXPECT_EQ(state.next_deadline(), never);
  state.check_in(change(), connection, /*reusable=*/true);
}

TEST_F(PoolStateTest, ADiscardedConnectionCountsUntilItIsDestroyed) {
  PooledConnection& connection = connect_for(requests[0]);
  state.check_in(change(), connection, /*reusable=*/false);
  EXPECT_EQ(take<PoolEffects::Destroy>().connection.get(), &connection);
  EXPECT_FALSE(state.has_room());
  state.destroyed(change());
  EXPECT_TRUE(state.has_room());
}

TEST_F(PoolStateTest, AWaiterTimesOutAtItsDeadline) {
  PooledConnection& connection = connect_for(requests[0]);
  state.acquire(change(), requests[1]);
  now += 1s;
  state.expire(change());
  EXPECT_EQ(take<PoolEffects::Refuse>().error.kind(), DbError::Timeout);
  state.check_in(change(), connection, /*reusable=*/true);
}

}  // namespace
}  // namespace copool::detail
