#pragma once

#include <copool/core/detail/waiter.hpp>

#include <cstdint>

namespace copool::detail {

/// Each lane has its own queue and its own connections.
enum class Lane : std::uint8_t {
  Read,
  Write,
  Errand,  ///< Long reads of the pool's own, such as a backup, which take no caller's reader.
};

/// A place in the order of arrival, across all lanes.
using Ticket = std::uint64_t;

/// What the scheduler knows of a call.
struct Job : Waiter {
  Ticket ticket = 0;
  Lane lane = Lane::Read;
  /// It may run inside the transaction of the job before it.
  bool shares = false;
  /// It is the pool's own write, for which no read is turned away.
  bool upkeep = false;
};

}  // namespace copool::detail
