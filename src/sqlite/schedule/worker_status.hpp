#pragma once

#include <copool/sqlite/detail/job.hpp>

#include <cstddef>

namespace copool::detail {

/// A worker is one connection and the thread that uses it.
using WorkerId = std::size_t;
inline constexpr WorkerId writer_id = 0;
inline constexpr WorkerId maintenance_id = 1;
inline constexpr WorkerId first_reader_id = 2;

/// What the scheduler knows of one worker.
struct WorkerStatus {
  enum class State : std::uint8_t {
    Parked,
    Standby,  ///< A reader that checks now and then whether the awake ones are stuck.
    Awake,
    Lent,  ///< A reader that sleeps while another thread uses its connection.
  };
  /// A read transaction that an in-place read has left open for the next.
  enum class KeptSnapshot : std::uint8_t {
    None,
    Fresh,
    Old,  ///< It was already open at the last check, and is not used again.
  };

  CallKind kind = CallKind::Read;
  State state = State::Parked;
  KeptSnapshot kept = KeptSnapshot::None;
  Job* job = nullptr;
  TimePoint started;
  /// When its connection was last returned after an in-place read.
  TimePoint returned = TimePoint::min();
  /// Jobs with a lower ticket were queued before this worker's transaction began.
  Ticket snapshot_ticket = 0;
  /// Whether `job` joined a transaction that was already open.
  bool joined_transaction = false;
  /// For the standby reader: how many reads had started when it last checked.
  std::uint64_t reads_seen = 0;
  /// It is not woken before this.
  TimePoint retry = TimePoint::min();
  /// The last call made from inside `job`'s closure.
  CallKind nested_kind = CallKind::Read;
  Ticket nested_ticket = 0;
};

}  // namespace copool::detail
