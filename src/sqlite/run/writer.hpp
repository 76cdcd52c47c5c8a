#pragma once

#include "sqlite/run/worker.hpp"
#include "stream/stream_set.hpp"

namespace copool::detail {

/// The loop of the one connection that writes.
class Writer : private Worker {
 public:
  Writer(Dispatcher& dispatcher, CorruptionFlag& corruption, StreamSet& streams)
      : Worker(writer_id, dispatcher, corruption), streams_(streams) {}

  /// Runs writes until none is queued.
  NextAction run_once();

  /// For a closure on this writer that has changed the query planner's statistics.
  void note_statistics_changed() noexcept { statistics_changed_ = true; }

 private:
  /// The writes of one transaction.
  using Batch = boost::container::small_vector<Call*, 1>;

  void let_share(Locked& locked, Job* job) const;
  bool has_work_during_sync(Locked& locked) const;
  /// The next write, if it may share what the current one has open.
  Call* take_next(Locked& locked);

  Call& write_series(Call& first, TimePoint started);
  TimePoint write_alone(Call& call, TimePoint started, bool file_checked);
  void write_batch(Batch& batch, TimePoint started);
  void recover_batch(const Batch& batch, const DbError& error, bool commit_failed);
  void rerun_alone(std::span<Call* const> calls);

  Session& connect(const Call& call);
  void begin(Session& connection);
  Result<void> run_under_savepoint(Session& connection, Call& call);
  Result<void> run_statement(Session& connection, Call& call);
  Result<void> run_without_transaction(Session& connection, Call& call);
  Result<void> commit(Session& connection, bool file_checked) noexcept;
  void roll_back_unless(bool committed) noexcept;
  void publish_writes(Session& connection);
  Result<void> sync_other_files(Session& connection);

  bool deliver_or_await_sync(Locked& locked, std::span<Call* const> calls);
  void after_writes();
  void restart_wal();
  TimePoint oldest_read();
  bool end_streams_older_than(Duration age, bool may_end);
  /// How long a series or a batch takes in further writes. The first write waits that much longer.
  Duration grouping_time() const noexcept {
    return dispatcher_.shares_threads() ? shared_time_slice : std::chrono::milliseconds(5);
  }

  StreamSet& streams_;
  bool statistics_changed_ = false;
};

}  // namespace copool::detail
