#include "sqlite/schedule/scheduler.hpp"

#include "sqlite/schedule/sync_queue.hpp"

#include <gmock/gmock.h>

#include <deque>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::IsEmpty;
using Verdict = Scheduler::Verdict;
using State = WorkerStatus::State;

constexpr WorkerId reader_a = first_reader_id;
constexpr WorkerId reader_b = first_reader_id + 1;

constexpr WorkerId reader_c = first_reader_id + 2;
constexpr std::size_t max_waiters = 200;

class SchedulerTest : public ::testing::Test {
 protected:
  explicit SchedulerTest(std::size_t readers = 2, std::size_t cores = 2)
      : scheduler(readers, max_waiters, /*standby_allowed=*/true, cores) {}

  Verdict offer(CallKind kind, bool may_wait = true) {
    Job& job = jobs.emplace_back();
    job.kind = kind;
    job.shares = Shares::Transaction;
    job.arrived = now;
    return scheduler.admit(job, may_wait);
  }
  Job* queue(CallKind kind) {
    EXPECT_EQ(offer(kind), Verdict::Queued);
    return &jobs.back();
  }
  std::vector<WorkerId> wakes() {
    std::vector<WorkerId> workers;
    while (const auto worker = scheduler.next_to_wake(now)) workers.push_back(*worker);
    return workers;
  }
  Job* take(WorkerId worker) { return scheduler.take(worker, now); }
  Job* finish_and_take(WorkerId worker) {
    scheduler.release(worker, now);
    return take(worker);
  }
  /// Leaves reader A in a read, with a record of quick ones.
  void establish_quick_reads() { establish_reads_of(1us); }
  void establish_reads_of(Duration each) {
    for (int i = 0; i < 60; ++i) queue(CallKind::Read);
    take(reader_a);
    while (scheduler.take_next_in_transaction(reader_a, now + each) != nullptr) now += each;
  }
  State state(WorkerId worker) const { return scheduler.workers()[worker].state; }

  std::deque<Job> jobs;
  Scheduler scheduler;
  TimePoint now{1h};
};

TEST_F(SchedulerTest, EachKindOfCallStartsInArrivalOrder) {
  const std::array writes{queue(CallKind::Write), queue(CallKind::Write)};
  const std::array reads{queue(CallKind::Read), queue(CallKind::Read), queue(CallKind::Read)};
  EXPECT_THAT(wakes(), ElementsAre(writer_id, reader_a, reader_b));
  EXPECT_EQ(take(reader_b), reads[0]);
  EXPECT_EQ(take(reader_a), reads[1]);
  EXPECT_EQ(take(writer_id), writes[0]);
  EXPECT_EQ(finish_and_take(reader_a), reads[2]);
  EXPECT_EQ(finish_and_take(writer_id), writes[1]);
}

TEST_F(SchedulerTest, ALoneCallerKeepsToOneReader) {
  for (int i = 0; i < 3; ++i) {
    queue(CallKind::Read);
    EXPECT_THAT(wakes(), ElementsAre(reader_a));
    take(reader_a);
    EXPECT_EQ(finish_and_take(reader_a), nullptr);
  }
}

TEST_F(SchedulerTest, OnlyAReadQueuedBeforeASnapshotBeganSharesIt) {
  queue(CallKind::Read);
  Job* const early = queue(CallKind::Read);
  take(reader_a);
  Job* const late = queue(CallKind::Read);
  EXPECT_EQ(scheduler.take_next_in_transaction(reader_a, now), early);
  EXPECT_EQ(scheduler.take_next_in_transaction(reader_a, now), nullptr);
  EXPECT_EQ(finish_and_take(reader_a), late);
}

TEST_F(SchedulerTest, ABatchedWriteJoinsABatchThatHasBegunButAPlainOneNoRun) {
  queue(CallKind::Write);
  take(writer_id);
  Job* const batched = queue(CallKind::Write);
  EXPECT_EQ(scheduler.take_next_in_transaction(writer_id, now), batched);

  queue(CallKind::Write)->shares = Shares::Locks;
  finish_and_take(writer_id);
  queue(CallKind::Write)->shares = Shares::Locks;
  EXPECT_EQ(scheduler.take_next_in_transaction(writer_id, now), nullptr);
}

TEST_F(SchedulerTest, AJobThatDoesNotShareIsNotOvertaken) {
  queue(CallKind::Write);
  queue(CallKind::Write)->shares = Shares::Locks;
  queue(CallKind::Write);
  take(writer_id);
  EXPECT_EQ(scheduler.take_next_in_transaction(writer_id, now), nullptr);
}

TEST_F(SchedulerTest, QuickReadsStayOnOneReaderWhileAnotherIsOnStandby) {
  establish_quick_reads();
  queue(CallKind::Read);
  queue(CallKind::Read);
  EXPECT_THAT(wakes(), ElementsAre(reader_b));
  EXPECT_EQ(take(reader_b), nullptr);
  EXPECT_EQ(scheduler.workers()[reader_b].state, State::Standby);

  finish_and_take(reader_a);
  EXPECT_EQ(take(reader_b), nullptr) << "reads are moving";
  EXPECT_EQ(take(reader_b), &jobs.back()) << "none has started since its last look";
}

TEST_F(SchedulerTest, AStuckReaderIsNotWaitedFor) {
  establish_quick_reads();
  now += ReaderPolicy::stuck_after;
  Job* const read = queue(CallKind::Read);
  EXPECT_THAT(wakes(), ElementsAre(reader_b));
  EXPECT_EQ(take(reader_b), read);
}

TEST_F(SchedulerTest, AStandbyReaderParksWhenReadsStop) {
  establish_quick_reads();
  queue(CallKind::Read);
  wakes();
  finish_and_take(reader_a);
  finish_and_take(reader_a);
  take(reader_b);
  take(reader_b);
  EXPECT_EQ(scheduler.workers()[reader_b].state, State::Parked);
}

TEST_F(SchedulerTest, AReaderThatJoinedInStepsBackWhenTheFirstMovesAgain) {
  establish_quick_reads();
  now += ReaderPolicy::stuck_after;
  for (int i = 0; i < 3; ++i) queue(CallKind::Read);
  wakes();
  ASSERT_NE(take(reader_b), nullptr);
  ASSERT_NE(finish_and_take(reader_a), nullptr);
  EXPECT_EQ(finish_and_take(reader_b), nullptr);
  EXPECT_EQ(state(reader_b), State::Standby);
  EXPECT_EQ(take(reader_b), &jobs.back()) << "none has started since it stepped back";
}

TEST_F(SchedulerTest, AWorkerThatGotNoThreadIsNotCountedOnAndIsTriedAgainLater) {
  establish_quick_reads();
  queue(CallKind::Read);
  queue(CallKind::Read);
  queue(CallKind::Write);
  ASSERT_THAT(wakes(), ElementsAre(writer_id, reader_b));
  scheduler.pass_over(writer_id, now + 100ms);
  scheduler.pass_over(reader_b, now + 100ms);
  EXPECT_THAT(wakes(), IsEmpty());
  EXPECT_FALSE(scheduler.may_hold_results(1));

  now += 100ms;
  EXPECT_THAT(wakes(), ElementsAre(writer_id, reader_b));
}

/// Eight readers on three cores.
struct WideSchedulerTest : SchedulerTest {
  WideSchedulerTest() : SchedulerTest(8, 3) {}

  std::size_t awake_for_a_queue() {
    for (int i = 0; i < 20; ++i) queue(CallKind::Read);
    wakes();
    return scheduler.awake();
  }
};

TEST_F(WideSchedulerTest, QuickReadsTakeOneCoreOrWithALongQueueAllButTheLoops) {
  establish_quick_reads();
  EXPECT_EQ(awake_for_a_queue(), 1);
  scheduler.first(CallKind::Read)->arrived -= ReaderPolicy::long_wait;
  EXPECT_EQ(awake_for_a_queue(), 2);
}

TEST_F(WideSchedulerTest, ReadsThatOnlyComputeTakeOneReaderACore) {
  establish_reads_of(40us);
  EXPECT_EQ(awake_for_a_queue(), 3);
}

TEST_F(WideSchedulerTest, ReadsThatMayWaitForTheDiskTakeEveryReader) {
  establish_reads_of(1ms);
  EXPECT_EQ(awake_for_a_queue(), 8);
}

TEST_F(WideSchedulerTest, SeveralStuckReadersBringInMoreAtOnce) {
  establish_quick_reads();
  now += ReaderPolicy::stuck_after;
  EXPECT_EQ(awake_for_a_queue(), 2);
  take(reader_b);
  now += ReaderPolicy::stuck_after;
  EXPECT_EQ(awake_for_a_queue(), 5);
  EXPECT_EQ(state(reader_c), State::Awake);
}

TEST_F(SchedulerTest, OnlyCallsWithoutAFreeWorkerCountAsWaiting) {
  for (std::size_t i = 0; i < 1 + max_waiters; ++i) queue(CallKind::Write);
  EXPECT_EQ(offer(CallKind::Write), Verdict::Overloaded);
  EXPECT_EQ(offer(CallKind::Read, /*may_wait=*/false), Verdict::Queued);
  EXPECT_EQ(offer(CallKind::Read), Verdict::Queued);
  EXPECT_EQ(offer(CallKind::Read, /*may_wait=*/false), Verdict::WouldWait);
  EXPECT_EQ(offer(CallKind::Read), Verdict::Overloaded);
}

TEST_F(SchedulerTest, TheGateMakesReadsAndWritesTakeTurns) {
  scheduler.set_gate(Scheduler::Gate::Wait);
  queue(CallKind::Read);
  Job* const write = queue(CallKind::Write);
  Job* const read = queue(CallKind::Read);
  queue(CallKind::Write);

  EXPECT_THAT(wakes(), ElementsAre(reader_a, reader_b));
  take(reader_a);
  EXPECT_EQ(take(reader_b), nullptr);
  EXPECT_THAT(wakes(), IsEmpty());
  EXPECT_EQ(finish_and_take(reader_a), nullptr);
  EXPECT_THAT(wakes(), ElementsAre(writer_id));
  EXPECT_EQ(take(writer_id), write);
  EXPECT_EQ(finish_and_take(writer_id), nullptr);
  EXPECT_EQ(take(reader_a), read);
}

TEST_F(SchedulerTest, TheGateRejectsReadsOnlyWhileACallersWriteIsThere) {
  scheduler.set_gate(Scheduler::Gate::Reject);
  Job* const write = queue(CallKind::Write);
  EXPECT_EQ(offer(CallKind::Read), Verdict::GateClosed);
  scheduler.withdraw(*write);

  Job& internal = jobs.emplace_back();
  internal.kind = CallKind::Write;
  internal.internal = true;
  scheduler.admit(internal, true);
  EXPECT_EQ(offer(CallKind::Read), Verdict::Queued);
}

TEST_F(SchedulerTest, ABarrierHoldsLaterJobsUntilEarlierOnesHaveDrained) {
  queue(CallKind::Read);
  scheduler.set_barrier(scheduler.issue_ticket());
  Job* const later = queue(CallKind::Read);
  take(reader_a);
  EXPECT_FALSE(scheduler.drained());
  EXPECT_EQ(scheduler.take_next_in_transaction(reader_a, now), nullptr);
  EXPECT_EQ(finish_and_take(reader_a), nullptr);
  EXPECT_TRUE(scheduler.drained());

  scheduler.set_barrier(Scheduler::no_barrier);
  EXPECT_EQ(take(reader_a), later);
}

TEST_F(SchedulerTest, ANestedCallNeedsAWorkerThatIsNotItselfWaiting) {
  queue(CallKind::Read);
  queue(CallKind::Read);
  take(reader_a);
  take(reader_b);
  EXPECT_TRUE(scheduler.can_serve_nested(reader_a, CallKind::Read));
  scheduler.note_nested(reader_a, *queue(CallKind::Read));
  EXPECT_FALSE(scheduler.can_serve_nested(reader_b, CallKind::Read));
  EXPECT_TRUE(scheduler.can_serve_nested(reader_b, CallKind::Write));
}

TEST_F(SchedulerTest, AReaderIsLentOnlyIfANewReadCouldStartAtOnce) {
  Job* const earlier = queue(CallKind::Read);
  EXPECT_EQ(scheduler.lend_reader(), std::nullopt);
  scheduler.withdraw(*earlier);

  scheduler.pause_reads(true);
  EXPECT_EQ(scheduler.lend_reader(), std::nullopt);
  scheduler.pause_reads(false);

  scheduler.set_barrier(scheduler.issue_ticket());
  EXPECT_EQ(scheduler.lend_reader(), std::nullopt);
  scheduler.set_barrier(Scheduler::no_barrier);

  scheduler.set_gate(Scheduler::Gate::Wait);
  EXPECT_EQ(scheduler.lend_reader(), std::nullopt);
  scheduler.set_gate(Scheduler::Gate::None);

  EXPECT_EQ(scheduler.lend_reader(), reader_a);
  EXPECT_EQ(scheduler.lend_reader(), reader_b);
  EXPECT_EQ(scheduler.lend_reader(), std::nullopt);
}

TEST_F(SchedulerTest, ALentReaderTakesNothingEvenIfItsThreadWakes) {
  scheduler.lend_reader();
  scheduler.lend_reader();
  Job* const read = queue(CallKind::Read);
  EXPECT_THAT(wakes(), IsEmpty());
  EXPECT_EQ(take(reader_a), nullptr);
  scheduler.park(reader_a);
  EXPECT_EQ(state(reader_a), State::Lent);

  scheduler.take_back(reader_a, WorkerStatus::KeptSnapshot::Fresh, now);
  EXPECT_THAT(wakes(), ElementsAre(reader_a));
  EXPECT_EQ(take(reader_a), read);
  EXPECT_FALSE(scheduler.keeps_snapshots());
}

TEST_F(SchedulerTest, ALentReaderAndThenItsKeptSnapshotHoldUpABarrier) {
  scheduler.lend_reader();
  scheduler.set_barrier(scheduler.issue_ticket());
  EXPECT_FALSE(scheduler.drained());
  scheduler.take_back(reader_a, WorkerStatus::KeptSnapshot::Fresh, now);
  EXPECT_FALSE(scheduler.drained());

  EXPECT_EQ(scheduler.lend_old_snapshot(), std::nullopt);
  scheduler.age_snapshots();
  EXPECT_EQ(scheduler.lend_old_snapshot(), reader_a);
  EXPECT_EQ(scheduler.lend_old_snapshot(), std::nullopt);
  scheduler.take_back(reader_a, WorkerStatus::KeptSnapshot::None, now);
  EXPECT_TRUE(scheduler.drained());
}

TEST(SyncQueue, ASyncCoversOnlyWhatWasCommittedBeforeItBegan) {
  SyncQueue syncs;
  std::array<Job, 3> writes;
  syncs.add(writes[0]);
  ASSERT_TRUE(syncs.begin());
  syncs.add(writes[1]);
  syncs.add(writes[2]);
  EXPECT_THAT(syncs.covered(), ElementsAre(writes.data()));
  EXPECT_FALSE(syncs.begin());
  EXPECT_FALSE(syncs.wake_syncer());

  syncs.end();
  EXPECT_TRUE(syncs.wake_syncer());
  EXPECT_FALSE(syncs.writer_should_sync(/*more_writes=*/false));
  ASSERT_TRUE(syncs.begin());
  EXPECT_THAT(syncs.covered(), ElementsAre(&writes[1], &writes[2]));
  syncs.end();
  EXPECT_TRUE(syncs.idle());
}

}  // namespace
}  // namespace copool::detail
