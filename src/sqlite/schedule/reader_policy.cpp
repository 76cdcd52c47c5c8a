#include "sqlite/schedule/reader_policy.hpp"

#include <algorithm>
#include <utility>

namespace copool::detail {

bool ReaderPolicy::has_standby() const {
  return std::ranges::any_of(
      workers_, [](const WorkerStatus& worker) { return worker.state == State::Standby; });
}

std::size_t ReaderPolicy::readers_wanted(TimePoint now) const {
  // Longer reads may be waiting for the disk, which any number can do at once.
  if (!standby_allowed_ || typical_read_ >= stuck_after) return workers_.size();
  if (typical_read_ >= quick_read) return cores_;
  // With quick reads the event loop has about as much to do as a reader, and needs a core too.
  const bool long_queue =
      cores_ > 2 && !reads_.empty() && now - reads_.front()->arrived >= long_wait;
  return long_queue ? cores_ - 1 : 1;
}

bool ReaderPolicy::has_enough_readers(TimePoint now, WorkerId end) const {
  std::size_t working = 0;
  std::size_t stuck = 0;
  for (WorkerId id = first_reader_id; id < end; ++id) {
    const WorkerStatus& reader = workers_[id];
    if (reader.state != State::Awake) continue;
    ++(reader.job == nullptr || now - reader.started < stuck_after ? working : stuck);
  }
  // Several stuck readers show that reads have become slow, long before the average does.
  return working >= readers_wanted(now) + (stuck > 1 ? stuck : 0);
}

std::optional<WorkerId> ReaderPolicy::reader_to_wake(TimePoint now) {
  // The lowest id is preferred, so a quiet pool uses one connection, whose cache stays warm.
  std::optional<WorkerId> asleep;
  std::size_t about_to_take = 0;
  for (WorkerId id = first_reader_id; id < workers_.size(); ++id) {
    const WorkerStatus& reader = workers_[id];
    const bool sleeps = reader.state == State::Parked || reader.state == State::Standby;
    if (sleeps && reader.retry <= now && !asleep) asleep = id;
    if (reader.state == State::Awake && reader.job == nullptr) ++about_to_take;
  }
  if (!asleep || about_to_take >= reads_.size()) return std::nullopt;

  WorkerStatus& reader = workers_[*asleep];
  if (!has_enough_readers(now)) {
    reader.state = State::Awake;
  } else if (has_standby()) {
    return std::nullopt;
  } else {
    reader.state = State::Standby;
    // Its first check comes at once, too soon to conclude that the others are stuck.
    reader.reads_seen = reads_started_ - 1;
  }
  return asleep;
}

bool ReaderPolicy::should_take(WorkerId id, bool read_available, TimePoint now) {
  WorkerStatus& reader = workers_[id];
  const bool others_progress = std::exchange(reader.reads_seen, reads_started_) != reads_started_;
  if (reader.state == State::Standby && others_progress)
    return read_available && !has_enough_readers(now);
  if (!read_available) {
    reader.state = State::Parked;
    return false;
  }
  if (reader.state == State::Awake && has_enough_readers(now, id)) {
    // The readers with lower ids can keep up again.
    reader.state = has_standby() ? State::Parked : State::Standby;
    return false;
  }
  return true;
}

void ReaderPolicy::read_ended(const WorkerStatus& reader, TimePoint now) {
  const Duration took = now - reader.started;
  const bool opened_snapshot = !reader.joined_transaction && reader.job->shares != Shares::Nothing;
  if (opened_snapshot && took < stuck_after) return;
  // Capped, so that one read whose thread was preempted does not look like a trend.
  const Duration cap = std::min(2 * typical_read_ + quick_read, 2 * stuck_after);
  typical_read_ += (std::min(took, cap) - typical_read_) / 16;
}

bool ReaderPolicy::is_catching_up(std::size_t held) const {
  return held < most_caught_up && has_standby();
}

bool ReaderPolicy::may_hold_results(std::size_t held) const {
  // The callers must have time to queue their next reads before the queue is empty.
  return held < std::min(reads_.size(), most_held) &&
         static_cast<Duration::rep>(held) * typical_read_ < longest_held && has_standby();
}

}  // namespace copool::detail
