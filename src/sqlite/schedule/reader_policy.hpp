#pragma once

#include "core/time.hpp"
#include "core/waiter_queue.hpp"
#include "sqlite/schedule/worker_status.hpp"

#include <optional>
#include <span>

namespace copool::detail {

/// The heuristic for how many readers should work at once. It affects only speed: the `Scheduler`
/// alone decides which calls may run.
///
/// Quick reads go fastest on one reader. One more reader is then on standby: it sleeps briefly, and
/// takes a read if the others are stuck in slow ones.
class ReaderPolicy {
 public:
  /// Reads quicker than this gain less from a second reader than its wake-ups and snapshots cost.
  static constexpr Duration quick_read = std::chrono::microseconds(8);
  /// A reader that has been in one read for this long is not expected to take the next.
  static constexpr Duration stuck_after = std::chrono::microseconds(100);
  /// Once a quick read has waited this long, more readers work, if there are cores for them.
  static constexpr Duration long_wait = std::chrono::microseconds(500);
  /// Results are held back for at most this many reads, and about this much work.
  static constexpr std::size_t most_held = 64;
  static constexpr Duration longest_held = std::chrono::microseconds(200);
  /// The limit for reads that could have run in place, which is some milliseconds of work.
  static constexpr std::size_t most_caught_up = 2048;

  /// `workers` and `reads` are the scheduler's. A standby reader needs a thread of its own.
  ReaderPolicy(std::span<WorkerStatus> workers, const WaiterQueue& reads, bool standby_allowed,
               std::size_t cores)
      : workers_(workers), reads_(reads), standby_allowed_(standby_allowed), cores_(cores) {}

  /// Call when a read could start. Returns a reader that it has made awake or standby, if any.
  std::optional<WorkerId> reader_to_wake(TimePoint now);
  /// Whether a reader that asks for work should take a read. If not, it is parked or on standby.
  bool should_take(WorkerId id, bool read_available, TimePoint now);

  void read_started() { ++reads_started_; }
  void read_ended(const WorkerStatus& reader, TimePoint now);

  /// Whether `held` finished reads may wait for more, so that one wake-up of the event loop serves
  /// them all. The standby reader delivers them in case the next read is slow.
  bool may_hold_results(std::size_t held) const;
  /// Whether `held` reads that could have run in place may wait until the queue is empty. No read
  /// runs in place while another is queued, so callers that were resumed sooner would keep the
  /// queue full.
  bool is_catching_up(std::size_t held) const;
  /// Whether a read has started since the standby reader `id` last checked.
  bool others_progress(WorkerId id) const { return workers_[id].reads_seen != reads_started_; }

 private:
  using State = WorkerStatus::State;

  bool has_standby() const;
  /// How many readers can work before another would only slow them down.
  std::size_t readers_wanted(TimePoint now) const;
  /// Whether that many are working, and not stuck, among the workers before `end`.
  bool has_enough_readers(TimePoint now, WorkerId end) const;
  bool has_enough_readers(TimePoint now) const { return has_enough_readers(now, workers_.size()); }

  const std::span<WorkerStatus> workers_;
  const WaiterQueue& reads_;
  const bool standby_allowed_;
  const std::size_t cores_;
  std::uint64_t reads_started_ = 0;
  /// A moving average over reads that did not have to open a snapshot.
  Duration typical_read_ = stuck_after;
};

}  // namespace copool::detail
