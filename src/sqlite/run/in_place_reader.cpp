#include "sqlite/run/in_place_reader.hpp"

#include "core/async/time_slice.hpp"
#include "sqlite/run/worker.hpp"

namespace copool::detail {
namespace {

/// No timeout can stop a read in place, so one that is shorter than this leaves it to a reader.
constexpr Duration shortest_in_place_timeout = std::chrono::milliseconds(1);
/// A snapshot is kept only if reads follow this closely, since another thread must wake to end it.
constexpr Duration longest_gap_between_reads = std::chrono::microseconds(200);
/// A read that stays within its budget can still be slow, as with a costly function.
constexpr Duration slow_in_place_read = std::chrono::microseconds(250);

}  // namespace

bool InPlaceReader::try_run(Call& call) noexcept {
  if (call.use.refusal() != nullptr || call.origin.pool != nullptr ||
      context_.run_timeout(call.request.options) < shortest_in_place_timeout) {
    return false;
  }
  call.arrived = dispatcher_.now();
  const std::optional<Loan> loan = borrow(call.arrived);
  if (!loan) return false;

  Session* const session = dispatcher_.database().existing(loan->id);
  Statement* const statement = session != nullptr && dispatcher_.database().is_current(loan->id)
                                   ? session->shortcuts().find_in_place_read(*call.facts.statement)
                                   : nullptr;
  bool done = false;
  TimePoint ended = call.arrived;
  if (statement != nullptr) {
    done = read(*session, *loan, call);
    ended = dispatcher_.now();
    Quickness& quickness = statement->history.quickness;
    const bool was_quick = done && ended - call.arrived < slow_in_place_read;
    was_quick ? quickness.note_hit() : quickness.note_miss();
    TimeSlice::of_this_thread().count_call(ended);
  }
  if (done) {
    call.facts.started = call.arrived;
    session->watch().add_time(ended - call.arrived);
    context_.calls.note_run(/*writes=*/false, call.request.where, ended - call.arrived,
                            &session->watch(), call.facts);
  } else if (session != nullptr && session->transaction().is_open()) {
    session->transaction().rollback();
  }
  give_back(*loan, done && session->transaction().is_open(), done ? &call : nullptr, ended);
  return done;
}

std::optional<InPlaceReader::Loan> InPlaceReader::borrow(TimePoint now) {
  return dispatcher_.with_lock(now, [&](Locked& locked) -> std::optional<Loan> {
    if (locked->refuses_calls()) return std::nullopt;
    const std::optional<WorkerId> id = locked->scheduler.lend_reader();
    if (!id) return std::nullopt;
    const WorkerStatus& reader = locked->scheduler.workers()[*id];
    return Loan{
        .id = *id,
        .may_reuse = reader.kept == WorkerStatus::KeptSnapshot::Fresh,
        .keep = !dispatcher_.shares_threads() && reader.returned > now - longest_gap_between_reads};
  });
}

bool InPlaceReader::read(Session& session, const Loan& loan, Call& call) noexcept {
  if (!session.shortcuts().choose_snapshot(loan.may_reuse, loan.keep)) return false;
  InPlaceBudget budget(session.handle());
  session.restrict_next_closure(&budget);
  call.use.enter();
  Result<void> result = invoke_watched(
      session, session.transaction().is_open() ? SqlSource::Transaction : SqlSource::NoTransaction,
      call, context_);
  call.use.end();
  // The budget may be the cause of any other error, so only a reader reports those.
  if (!result && result.error().cause() != DbError::Cause::NoRows) return false;
  call.status = std::move(result);
  return true;
}

void InPlaceReader::give_back(const Loan& loan, bool has_snapshot, const Call* finished,
                              TimePoint now) {
  using KeptSnapshot = WorkerStatus::KeptSnapshot;
  const bool others_have_work = dispatcher_.with_lock(now, [&](Locked& locked) {
    Scheduler& scheduler = locked->scheduler;
    // A snapshot that was reused may have become old meanwhile.
    const KeptSnapshot age =
        loan.may_reuse ? scheduler.workers()[loan.id].kept : KeptSnapshot::Fresh;
    scheduler.take_back(loan.id, has_snapshot ? age : KeptSnapshot::None,
                        finished != nullptr ? now : TimePoint::min());
    if (finished != nullptr) {
      MetricsRecorder& recorder = context_.recorder(CallKind::Read);
      recorder.checked_out(Duration::zero());
      recorder.checked_in(now - finished->arrived);
      context_.inline_reads.add(1);
    }
    return scheduler.waiting(CallKind::Read) > 0 || !locked->lifecycle.pending.empty() ||
           (has_snapshot && !locked->releaser_awake);
  });
  if (others_have_work) dispatcher_.update(now, [](Locked&) {});
}

}  // namespace copool::detail
