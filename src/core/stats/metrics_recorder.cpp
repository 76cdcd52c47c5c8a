#include "core/stats/metrics_recorder.hpp"

#include <algorithm>

namespace copool {

Duration Histogram::quantile(double q) const noexcept {
  const double rank = std::clamp(q, 0.0, 1.0) * static_cast<double>(count);
  std::uint64_t seen = 0;
  for (std::size_t i = 0; i < buckets.size(); ++i) {
    seen += buckets[i];
    if (seen > 0 && static_cast<double>(seen) >= rank) return bounds[i];
  }
  return Duration::zero();
}

namespace detail {

void MetricsRecorder::Recorder::record(Duration sample) noexcept {
  // Times are read before the lock is taken, so two threads' readings can be slightly crossed.
  sample = std::max(sample, Duration::zero());
  std::size_t bucket = 0;
  while (sample > Histogram::bounds[bucket]) ++bucket;
  buckets_[bucket].add(1);
  sum_.add(sample.count());
}

Histogram MetricsRecorder::Recorder::read() const noexcept {
  Histogram histogram{.sum = Duration(sum_.get())};
  for (std::size_t i = 0; i < buckets_.size(); ++i) {
    histogram.buckets[i] = buckets_[i].get();
    histogram.count += histogram.buckets[i];
  }
  return histogram;
}

void MetricsRecorder::checked_out(Duration waited) noexcept {
  in_use_.add(1);
  wait_.record(waited);
}

void MetricsRecorder::checked_in(Duration held) noexcept {
  in_use_.set(in_use_.get() - 1);
  hold_.record(held);
}

PoolMetrics MetricsRecorder::read() const noexcept {
  PoolMetrics metrics{.wait_time = wait_.read(), .hold_time = hold_.read()};
  // In this order, created is never behind destroyed.
  metrics.total_destroyed = destroyed_;
  metrics.total_created = created_;
  metrics.total = metrics.total_created - metrics.total_destroyed;
  metrics.in_use = std::min(in_use_.get(), metrics.total);
  metrics.idle = metrics.total - metrics.in_use;
  metrics.waiters = waiters_.get();
  metrics.total_checkouts = metrics.wait_time.count;
  metrics.total_timeouts = timeouts_.get();
  return metrics;
}

}  // namespace detail
}  // namespace copool
