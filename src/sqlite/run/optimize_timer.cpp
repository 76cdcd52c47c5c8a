#include "sqlite/run/optimize_timer.hpp"

#include "sqlite/storage/optimize.hpp"

namespace copool::detail {

void OptimizeTimer::set_enabled(Locked& locked, bool enabled) {
  if (!enabled) {
    next_ = never;
  } else if (next_ == never) {
    next_ = after(locked.now, dispatcher_.context().options.optimize_interval);
    locked.fire_by(next_);
  }
}

bool OptimizeTimer::take_due(Locked& locked) {
  const bool due = next_ <= locked.now;
  if (due) next_ = after(locked.now, dispatcher_.context().options.optimize_interval);
  locked.fire_by(next_);
  return due;
}

void OptimizeTimer::start() {
  // Outside WAL mode it must not queue, or every later read would wait for the slowest earlier one.
  const bool must_not_wait = dispatcher_.context().journal_mode != JournalMode::Wal;
  const CallOptions options{.checkout_timeout = must_not_wait ? Duration::zero() : no_timeout};
  const std::shared_ptr<DbPoolImpl> pool = owner_.lock();
  const auto work = [this](Connection& db) {
    if (optimize(db)) writer_.note_statistics_changed();
  };
  const auto done = [this, alive = pool, must_not_wait](const Result<void>& result) {
    if (result) return;
    const DbError::Kind kind = result.error().kind();
    if (must_not_wait && kind == DbError::Timeout) {
      retry_soon();
    } else if (kind != DbError::Closed && kind != DbError::Corrupt) {
      dispatcher_.context().log.warn("optimize failed: {}", result.error().message());
    }
  };
  auto call = make_operation<ClosureCall<decltype(work)>>(
      work, pool, Call::Request{CallKind::Write, false, options, std::source_location::current()});
  call->internal = true;
  initiate(std::move(call), done);
}

void OptimizeTimer::retry_soon() {
  dispatcher_.with_lock(dispatcher_.now(), [&](Locked& locked) {
    if (next_ == never) return;
    next_ = std::min(next_, locked.now + std::chrono::minutes(1));
    locked.fire_by(next_);
  });
}

}  // namespace copool::detail
