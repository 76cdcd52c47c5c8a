#pragma once

#include "core/async/clock.hpp"
#include "core/thread/thread_group.hpp"
#include "postgres/connection/connect.hpp"

#include <vector>

namespace copool::detail {

/// Keeps track of how far each replica is behind, for `max_replica_lag`. Thread-safe.
///
/// It notes the primary's position in the log from time to time. A replica that has replayed the
/// position of time T holds every commit made before T. Unlike a replica's own timestamps, that is
/// also true of an idle primary, a replica that has lost its stream, and clocks that differ.
/// Each server has a thread and a connection of its own, so that a full pool or a silent server
/// does not hold up the others.
class LagMonitor {
 public:
  /// The first target is the primary. Throws `std::system_error` if there is no thread.
  LagMonitor(const std::vector<PgTarget>& targets, std::shared_ptr<Clock> clock,
             ThreadGroup& threads);
  LagMonitor(const LagMonitor&) = delete;
  LagMonitor& operator=(const LagMonitor&) = delete;
  ~LagMonitor() { stop(); }

  /// Whether server number `server` is known to be within the limit.
  bool is_current(std::size_t server) const noexcept;
  /// The threads end soon after.
  void stop() const noexcept;

 private:
  class State;
  const std::shared_ptr<State> state_;
};

}  // namespace copool::detail
