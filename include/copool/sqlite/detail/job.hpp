#pragma once

#include <copool/core/detail/waiter.hpp>

#include <cstdint>

namespace copool::detail {

/// Each kind has its own queue and its own connections.
enum class CallKind : std::uint8_t {
  Read,
  Write,
  Maintenance,  ///< Long reads of the pool's own, such as a backup, which take no caller's reader.
};

/// A place in the order of arrival, across all kinds of call.
using Ticket = std::uint64_t;

/// What a job may share with a job of the same kind that runs just before it.
enum class Shares : std::uint8_t {
  Nothing,
  Transaction,  ///< Reads, and batched writes.
  Locks,        ///< Writes, each in a transaction of its own.
  Statements,   ///< Writes of one quick statement each, in a transaction that no closure joins.
};

/// What the scheduler knows of a call.
struct Job : Waiter {
  Ticket ticket = 0;
  CallKind kind = CallKind::Read;
  Shares shares = Shares::Nothing;
  /// It is the pool's own write, for which no read is turned away.
  bool internal = false;
};

}  // namespace copool::detail
