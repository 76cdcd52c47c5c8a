#pragma once

#include "core/async/clock.hpp"
#include "sqlite/schedule/lifecycle_state.hpp"
#include "sqlite/schedule/scheduler.hpp"
#include "sqlite/schedule/sync_queue.hpp"

#include <copool/sqlite/detail/call.hpp>

#include <boost/container/small_vector.hpp>

namespace copool::detail {

/// Every job that a pool gives its scheduler is a call.
inline Call* call_of(Job* job) noexcept { return static_cast<Call*>(job); }

/// The state that a pool's threads share under its one lock.
struct SharedState {
  /// Whether calls must fail instead of run.
  bool refuses_calls() const noexcept { return !lifecycle.has_database() || corruption; }
  /// The error of a call on a pool that has no database.
  DbError closed_error() const;
  bool may_hold_reads() const {
    return scheduler.may_hold_results(held_reads.size(), held_in_place);
  }

  Scheduler scheduler;
  SyncQueue syncs = {};
  LifecycleState lifecycle = {};
  /// Why the database counts as corrupt, if it does.
  std::optional<DbError> corruption = std::nullopt;
  /// Reads that have ended, and wait to be delivered together.
  std::vector<Call*> held_reads = {};
  /// Whether each of those could have run in place.
  bool held_in_place = false;
  bool releaser_awake = false;
  /// One alarm serves every deadline. Null once an execution context has been destroyed.
  std::unique_ptr<Alarm> alarm = nullptr;
};

/// What must be done once the lock is released.
struct Effects {
  boost::container::small_vector<std::size_t, 4> threads_to_wake;
  boost::container::small_vector<Operation*, ReaderPolicy::most_held> to_deliver;
};

/// Access to the `SharedState`. Only the `Dispatcher` makes one, while it holds the lock, so a
/// function that takes one runs under the lock.
class Locked {
 public:
  Locked(const Locked&) = delete;
  Locked& operator=(const Locked&) = delete;
  ~Locked() = default;

  SharedState* operator->() const noexcept { return &state_; }

  /// Sends the operation back to its caller, once the lock is released.
  void deliver(Operation& operation) {
    assert(effects_ != nullptr);
    effects_->to_deliver.push_back(&operation);
  }
  template <class Op>
  void fail(Op& operation, DbError error) {
    operation.status = std::unexpected(std::move(error));
    deliver(operation);
  }
  /// `in_place`: it could have run in place, had no read been queued.
  void hold_read(Call& call, bool in_place) {
    state_.held_in_place = in_place && (state_.held_in_place || state_.held_reads.empty());
    state_.held_reads.push_back(&call);
  }
  void deliver_held_reads() {
    for (Call* call : state_.held_reads) deliver(*call);
    state_.held_reads.clear();
  }
  /// Makes the alarm fire no later than `deadline`.
  void fire_by(TimePoint deadline) const {
    if (state_.alarm) state_.alarm->fire_by(deadline);
  }

  const TimePoint now;

 private:
  friend Dispatcher;
  Locked(SharedState& state, Effects* effects, TimePoint time)
      : now(time), state_(state), effects_(effects) {}

  SharedState& state_;
  Effects* const effects_;
};

}  // namespace copool::detail
