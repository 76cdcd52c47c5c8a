#include "core/stats/metrics_recorder.hpp"

#include <gtest/gtest.h>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;

TEST(MetricsRecorder, CountsBalance) {
  MetricsRecorder recorder;
  for (int i = 0; i < 3; ++i) recorder.created();
  recorder.destroyed();
  recorder.checked_out(1ms);
  recorder.checked_out(2ms);
  recorder.checked_in(5ms);

  const PoolMetrics metrics = recorder.read();
  EXPECT_EQ(metrics.total, 2U);
  EXPECT_EQ(metrics.in_use, 1U);
  EXPECT_EQ(metrics.idle, 1U);
  EXPECT_EQ(metrics.total_checkouts, 2U);
  EXPECT_EQ(metrics.wait_time.sum, 3ms);
  EXPECT_EQ(metrics.hold_time.count, 1U);
}

TEST(MetricsRecorder, AQuantileIsTheBoundOfItsBucket) {
  MetricsRecorder recorder;
  EXPECT_EQ(recorder.read().wait_time.quantile(0.5), 0s);
  for (int i = 0; i < 98; ++i) recorder.checked_out(1ms);
  recorder.checked_out(30ms);
  recorder.checked_out(1h);

  const Histogram waits = recorder.read().wait_time;
  EXPECT_EQ(waits.quantile(0), 1ms);
  EXPECT_EQ(waits.quantile(0.5), 1ms);
  EXPECT_EQ(waits.quantile(0.99), 50ms);
  EXPECT_EQ(waits.quantile(1), no_timeout);
}

}  // namespace
}  // namespace copool::detail
