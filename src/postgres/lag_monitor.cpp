#include "postgres/lag_monitor.hpp"

#include <charconv>
#include <condition_variable>
#include <deque>

namespace copool::detail {

class LagMonitor::State {
 public:
  State(std::size_t servers, Duration limit, std::shared_ptr<Clock> clock)
      : limit_(limit),
        interval_(std::clamp<Duration>(limit / 4, std::chrono::milliseconds(1), longest_interval)),
        clock_(std::move(clock)),
        current_until_(servers) {}

  bool is_current(std::size_t server) const noexcept {
    return clock_->now() < current_until_[server].load(std::memory_order_relaxed);
  }

  void stop() noexcept {
    const std::scoped_lock lock(mutex_);
    stop_.request(Stop::Cancelled);
    changed_.notify_all();
  }

  void follow(const PgTarget& target, std::size_t server) {
    PgHandle connection;
    std::uint64_t version = 0;
    bool failing = false;
    bool behind = false;
    const Log& log = target.shared->log;
    const std::string name = server == 0 ? "the primary" : fmt::format("replica {}", server);

    for (std::uint64_t seen = 0; await_turn(server, seen, failing);) {
      const std::uint64_t latest = target.shared->primary_version;
      if (server == 0 && std::exchange(version, latest) != latest) connection.reset();
      const TimePoint asked = clock_->now();
      const Result<std::uint64_t> position = read_position(target, connection);
      if (stop_.requested()) return;
      if (!position && !failing) {
        log.warn("cannot measure the lag at {}: {}", name, position.error());
      }
      failing = !position;
      if (failing) {
        connection.reset();
      } else if (server == 0) {
        add_sample(asked, *position);
      } else if (const bool was = std::exchange(behind, note_replay(server, *position));
                 behind && !was) {
        log.warn("{} is more than {} behind, so reads skip it", name, describe(limit_));
      }
    }
  }

 private:
  static constexpr Duration longest_interval = std::chrono::seconds(1);
  static constexpr Duration patience = std::chrono::seconds(5);
  static constexpr std::size_t most_samples = 100'000;

  struct Sample {
    TimePoint taken;
    std::uint64_t position;
  };

  /// The primary is asked at intervals, and a replica after each new sample. False once stopped.
  bool await_turn(std::size_t server, std::uint64_t& seen, bool failing) {
    std::unique_lock lock(mutex_);
    const auto stopped = [&] { return stop_.requested(); };
    if (failing) {
      changed_.wait_for(lock, longest_interval, stopped);
    } else if (server > 0) {
      changed_.wait(lock, [&] { return stopped() || seen != samples_taken_; });
    } else if (samples_taken_ > 0) {
      changed_.wait_for(lock, interval_, stopped);
    }
    seen = samples_taken_;
    return !stopped();
  }

  Result<std::uint64_t> read_position(const PgTarget& target, PgHandle& connection) const {
    const WaitLimit limit = WaitLimit::within(patience, &stop_);
    if (!connection) {
      Result<PgEndpoint> endpoint = connect_to_server(target, limit);
      if (!endpoint) return std::unexpected(std::move(endpoint.error()));
      connection = std::move(endpoint->connection);
    }
    // On a primary that has become a standby the query fails, and the next try reconnects.
    const std::string_view query = target.is_replica
                                       ? "SELECT pg_catalog.pg_last_wal_replay_lsn() - '0/0' WHERE "
                                         "pg_catalog.pg_is_in_recovery()"
                                       : "SELECT pg_catalog.pg_current_wal_flush_lsn() - '0/0'";
    const Result<PgResult> row =
        run_within(connection.get(), fmt::format("{}{}", set_read_committed, query), limit);
    if (!row) return std::unexpected(row.error());
    const std::string_view text = first_value(*row);
    // After a promotion its log goes its own way, and positions in it say nothing of the primary.
    if (text.empty()) return std::unexpected(DbError(DbError::Other, "it is not a standby"));
    std::uint64_t position = 0;
    std::from_chars(text.data(), text.data() + text.size(), position);
    return position;
  }

  void add_sample(TimePoint taken, std::uint64_t position) {
    const std::scoped_lock lock(mutex_);
    // An idle primary needs one sample. After a failover, later positions may be lower.
    while (!samples_.empty() && samples_.back().position >= position) samples_.pop_back();
    samples_.push_back({taken, position});
    while (samples_.size() > most_samples || taken - samples_.front().taken > limit_) {
      samples_.pop_front();
    }
    ++samples_taken_;
    changed_.notify_all();
  }

  /// True if the replica has been seen to be further behind than the limit.
  bool note_replay(std::size_t server, std::uint64_t position) {
    const std::scoped_lock lock(mutex_);
    if (samples_.empty()) return false;
    const auto missing = std::ranges::upper_bound(samples_, position, {}, &Sample::position);
    if (missing != samples_.begin())
      current_until_[server] = after(std::prev(missing)->taken, limit_);
    // At first nothing is known of it, which is not worth a warning.
    return !is_current(server) && clock_->now() - started_ > limit_;
  }

  const Duration limit_;
  const Duration interval_;
  const std::shared_ptr<Clock> clock_;
  const TimePoint started_ = clock_->now();
  std::vector<std::atomic<TimePoint>> current_until_;
  StopFlag stop_;

  std::mutex mutex_;
  std::condition_variable changed_;
  /// Of the primary, within the limit, with rising positions.
  std::deque<Sample> samples_;
  std::uint64_t samples_taken_ = 0;
};

LagMonitor::LagMonitor(const std::vector<PgTarget>& targets, std::shared_ptr<Clock> clock,
                       ThreadGroup& threads)
    : state_(std::make_shared<State>(targets.size(), targets[0].shared->options.max_replica_lag,
                                     std::move(clock))) {
  try {
    for (std::size_t server = 0; server < targets.size(); ++server) {
      threads.spawn(
          [state = state_, target = targets[server], server] { state->follow(target, server); });
    }
  } catch (...) {
    stop();
    throw;
  }
}

bool LagMonitor::is_current(std::size_t server) const noexcept {
  return state_->is_current(server);
}

void LagMonitor::stop() const noexcept { state_->stop(); }

}  // namespace copool::detail
