#pragma once

#include <copool/core/detail/stop.hpp>
#include <copool/sqlite/detail/job.hpp>

#include <cassert>
#include <list>
#include <memory>
#include <string>

namespace copool::detail {

class LifecycleOp;
class LifecycleRequest;

/// Where a pool is in its life. Whether its database is corrupt is a separate flag, which the user
/// can set in any state.
enum class DbPoolState : std::uint8_t {
  Closed,
  ClosedByFork,  ///< This is a child process, and the database was open at the fork.
  Open,
  Damaged,   ///< The file was too damaged to open. A reset or a restore can replace it.
  ShutDown,  ///< One of the pool's execution contexts was destroyed. This is final.
};

/// What a lifecycle operation does to a pool.
enum class LifecycleEffect : std::uint8_t { Opens, Replaces, Closes };

/// An open, reopen, reset, restore or close that has not ended.
struct PendingOp {
  enum class Phase : std::uint8_t {
    Queued,
    Preparing,  ///< Earlier calls still run.
    Draining,   ///< It waits for them to end.
    Applying,   ///< No call runs.
  };

  std::shared_ptr<LifecycleOp> op;
  LifecycleEffect effect = LifecycleEffect::Closes;
  /// Null if nobody waits for it.
  LifecycleRequest* caller = nullptr;
  /// Calls with a later ticket wait for it.
  Ticket ticket = 0;
  TimePoint deadline = never;
  /// When the calls before it must have ended.
  TimePoint drain_deadline = never;
  Phase phase = Phase::Queued;
  StopFlag stop;
};

/// A pool's state, and the operations that will change it. It has no threads, clock or I/O.
class LifecycleState {
 public:
  DbPoolState state() const noexcept { return state_; }
  /// The database's file, also after a fork has closed it.
  const std::string& path() const noexcept { return path_; }

  /// The only way to change the state. `ShutDown` is never left, and `ClosedByFork` only by
  /// getting a database.
  void set_state(DbPoolState next, std::string path = {}) {
    assert(path.empty() == (next == DbPoolState::Closed || next == DbPoolState::ShutDown));
    if (state_ == DbPoolState::ShutDown) return;
    if (state_ == DbPoolState::ClosedByFork && next == DbPoolState::Closed) return;
    state_ = next;
    path_ = std::move(path);
  }

  bool is_shut_down() const noexcept { return state_ == DbPoolState::ShutDown; }
  bool has_database() const noexcept {
    return state_ == DbPoolState::Open || state_ == DbPoolState::Damaged;
  }
  /// Whether the pool will have a database if all the pending operations succeed.
  bool will_have_database() const noexcept {
    bool will = has_database();
    for (const PendingOp& op : pending) {
      if (op.effect != LifecycleEffect::Replaces) will = op.effect == LifecycleEffect::Opens;
    }
    return will;
  }

  /// Whether the first pending operation has work to do. `drained`: the calls before it have ended.
  bool can_advance(bool drained) const noexcept {
    const PendingOp& op = pending.front();
    return op.phase == PendingOp::Phase::Queued || op.stop.requested() || drained;
  }

  /// In order of arrival. Only the first can be past `Queued`.
  std::list<PendingOp> pending;
  bool runner_awake = false;

 private:
  DbPoolState state_ = DbPoolState::Closed;
  std::string path_;
};

}  // namespace copool::detail
