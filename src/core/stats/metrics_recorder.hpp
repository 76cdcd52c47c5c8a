#pragma once

#include <copool/core/metrics.hpp>

#include <atomic>

namespace copool::detail {

/// A number that is written under its owner's lock, and read without it.
template <class T>
class RelaxedCounter {
 public:
  T get() const noexcept { return value_.load(std::memory_order_relaxed); }
  void set(T value) noexcept { value_.store(value, std::memory_order_relaxed); }
  void add(T amount) noexcept { set(get() + amount); }

 private:
  std::atomic<T> value_{};
};

/// Keeps a pool's `PoolMetrics`. The owner's lock guards all but `read`, `created` and `destroyed`.
class MetricsRecorder {
 public:
  void created() noexcept { ++created_; }
  void destroyed() noexcept { ++destroyed_; }

  void checked_out(Duration waited) noexcept;
  void checked_in(Duration held) noexcept;
  void timed_out() noexcept { timeouts_.add(1); }
  void set_waiters(std::size_t count) noexcept { waiters_.set(count); }

  PoolMetrics read() const noexcept;

 private:
  class Recorder {
   public:
    void record(Duration sample) noexcept;
    Histogram read() const noexcept;

   private:
    RelaxedCounter<Duration::rep> sum_;
    std::array<RelaxedCounter<std::uint64_t>, Histogram::bounds.size()> buckets_;
  };

  RelaxedCounter<std::size_t> waiters_;
  RelaxedCounter<std::size_t> in_use_;
  Recorder wait_;
  Recorder hold_;
  RelaxedCounter<std::uint64_t> timeouts_;
  std::atomic<std::uint64_t> created_ = 0;
  std::atomic<std::uint64_t> destroyed_ = 0;
};

}  // namespace copool::detail
