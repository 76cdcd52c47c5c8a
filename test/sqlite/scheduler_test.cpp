#include "sqlite/scheduler.hpp"

#include "sqlite/intake.hpp"
#include "sqlite/sync_queue.hpp"

#include <gmock/gmock.h>

#include <deque>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::IsEmpty;
using Verdict = Scheduler::Verdict;
using State = Scheduler::Seat::State;

constexpr SeatId reader_a = first_reader_seat;
constexpr SeatId reader_b = first_reader_seat + 1;

constexpr SeatId reader_c = first_reader_seat + 2;
constexpr std::size_t max_waiters = 200;

class SchedulerTest : public ::testing::Test {
 protected:
  explicit SchedulerTest(std::size_t readers = 2, std::size_t cores = 2)
      : scheduler(readers, max_waiters, /*can_watch=*/true, cores) {}

  Verdict offer(Lane lane, bool may_wait = true) {
    Job& job = jobs.emplace_back();
    job.lane = lane;
    job.shares = Shares::Transaction;
    job.arrived = now;
    return scheduler.admit(job, may_wait);
  }
  Job* queue(Lane lane) {
    EXPECT_EQ(offer(lane), Verdict::Queued);
    return &jobs.back();
  }
  std::vector<SeatId> wakes() {
    std::vector<SeatId> seats;
    while (const auto seat = scheduler.next_to_wake(now)) seats.push_back(*seat);
    return seats;
  }
  Job* take(SeatId seat) { return scheduler.take(seat, now); }
  Job* finish_and_take(SeatId seat) {
    scheduler.release(seat, now);
    return take(seat);
  }
  /// Leaves reader A in a read, with a record of quick ones.
  void establish_quick_reads() { establish_reads_of(1us); }
  void establish_reads_of(Duration each) {
    for (int i = 0; i < 60; ++i) queue(Lane::Read);
    take(reader_a);
    while (scheduler.take_follower(reader_a, now + each) != nullptr) now += each;
  }
  State state(SeatId seat) const { return scheduler.seats()[seat].state; }

  std::deque<Job> jobs;
  Scheduler scheduler;
  TimePoint now{1h};
};

TEST_F(SchedulerTest, EachLaneStartsInArrivalOrder) {
  const std::array writes{queue(Lane::Write), queue(Lane::Write)};
  const std::array reads{queue(Lane::Read), queue(Lane::Read), queue(Lane::Read)};
  EXPECT_THAT(wakes(), ElementsAre(writer_seat, reader_a, reader_b));
  EXPECT_EQ(take(reader_b), reads[0]);
  EXPECT_EQ(take(reader_a), reads[1]);
  EXPECT_EQ(take(writer_seat), writes[0]);
  EXPECT_EQ(finish_and_take(reader_a), reads[2]);
  EXPECT_EQ(finish_and_take(writer_seat), writes[1]);
}

TEST_F(SchedulerTest, ALoneCallerKeepsToOneReader) {
  for (int i = 0; i < 3; ++i) {
    queue(Lane::Read);
    EXPECT_THAT(wakes(), ElementsAre(reader_a));
    take(reader_a);
    EXPECT_EQ(finish_and_take(reader_a), nullptr);
  }
}

TEST_F(SchedulerTest, OnlyAReadQueuedBeforeASnapshotBeganSharesIt) {
  queue(Lane::Read);
  Job* const early = queue(Lane::Read);
  take(reader_a);
  Job* const late = queue(Lane::Read);
  EXPECT_EQ(scheduler.take_follower(reader_a, now), early);
  EXPECT_EQ(scheduler.take_follower(reader_a, now), nullptr);
  EXPECT_EQ(finish_and_take(reader_a), late);
}

TEST_F(SchedulerTest, ABatchedWriteJoinsABatchThatHasBegunButAPlainOneNoRun) {
  queue(Lane::Write);
  take(writer_seat);
  Job* const batched = queue(Lane::Write);
  EXPECT_EQ(scheduler.take_follower(writer_seat, now), batched);

  queue(Lane::Write)->shares = Shares::Locks;
  finish_and_take(writer_seat);
  queue(Lane::Write)->shares = Shares::Locks;
  EXPECT_EQ(scheduler.take_follower(writer_seat, now), nullptr);
}

TEST_F(SchedulerTest, AJobThatDoesNotShareIsNotOvertaken) {
  queue(Lane::Write);
  queue(Lane::Write)->shares = Shares::Locks;
  queue(Lane::Write);
  take(writer_seat);
  EXPECT_EQ(scheduler.take_follower(writer_seat, now), nullptr);
}

TEST_F(SchedulerTest, QuickReadsStayOnOneReaderWhileAnotherWatches) {
  establish_quick_reads();
  queue(Lane::Read);
  queue(Lane::Read);
  EXPECT_THAT(wakes(), ElementsAre(reader_b));
  EXPECT_EQ(take(reader_b), nullptr);
  EXPECT_EQ(scheduler.seats()[reader_b].state, State::Watching);

  finish_and_take(reader_a);
  EXPECT_EQ(take(reader_b), nullptr) << "reads are moving";
  EXPECT_EQ(take(reader_b), &jobs.back()) << "none has started since its last look";
}

TEST_F(SchedulerTest, AStuckReaderIsNotWaitedFor) {
  establish_quick_reads();
  now += Scheduler::stuck;
  Job* const read = queue(Lane::Read);
  EXPECT_THAT(wakes(), ElementsAre(reader_b));
  EXPECT_EQ(take(reader_b), read);
}

TEST_F(SchedulerTest, AWatcherParksWhenReadsStop) {
  establish_quick_reads();
  queue(Lane::Read);
  wakes();
  finish_and_take(reader_a);
  finish_and_take(reader_a);
  take(reader_b);
  take(reader_b);
  EXPECT_EQ(scheduler.seats()[reader_b].state, State::Parked);
}

TEST_F(SchedulerTest, AReaderThatJoinedInStepsBackWhenTheFirstMovesAgain) {
  establish_quick_reads();
  now += Scheduler::stuck;
  for (int i = 0; i < 3; ++i) queue(Lane::Read);
  wakes();
  ASSERT_NE(take(reader_b), nullptr);
  ASSERT_NE(finish_and_take(reader_a), nullptr);
  EXPECT_EQ(finish_and_take(reader_b), nullptr);
  EXPECT_EQ(state(reader_b), State::Watching);
  EXPECT_EQ(take(reader_b), &jobs.back()) << "none has started since it stepped back";
}

TEST_F(SchedulerTest, ReadsAreDeferredOnlyWhileOneReaderWorksAndAnotherWatches) {
  establish_quick_reads();
  EXPECT_FALSE(scheduler.may_defer_reads(now));
  queue(Lane::Read);
  wakes();
  EXPECT_TRUE(scheduler.may_defer_reads(now));
  EXPECT_FALSE(scheduler.may_defer_reads(now + Scheduler::stuck));

  scheduler.set_barrier(scheduler.issue_ticket());
  EXPECT_FALSE(scheduler.may_defer_reads(now));
  scheduler.set_barrier(Scheduler::no_barrier);
  while (scheduler.waiting(Lane::Read) + Scheduler::most_deferred <= max_waiters) queue(Lane::Read);
  EXPECT_FALSE(scheduler.may_defer_reads(now)) << "a full intake would pass max_waiters";
}

TEST_F(SchedulerTest, ASeatThatGotNoThreadIsNotCountedOnAndIsTriedAgainLater) {
  establish_quick_reads();
  queue(Lane::Read);
  queue(Lane::Read);
  queue(Lane::Write);
  ASSERT_THAT(wakes(), ElementsAre(writer_seat, reader_b));
  scheduler.pass_over(writer_seat, now + 100ms);
  scheduler.pass_over(reader_b, now + 100ms);
  EXPECT_THAT(wakes(), IsEmpty());
  EXPECT_FALSE(scheduler.may_defer_reads(now));
  EXPECT_FALSE(scheduler.may_hold_results(1));

  now += 100ms;
  EXPECT_THAT(wakes(), ElementsAre(writer_seat, reader_b));
}

/// Eight readers on three cores.
struct WideSchedulerTest : SchedulerTest {
  WideSchedulerTest() : SchedulerTest(8, 3) {}

  std::size_t awake_for_a_queue() {
    for (int i = 0; i < 20; ++i) queue(Lane::Read);
    wakes();
    return scheduler.awake();
  }
};

TEST_F(WideSchedulerTest, QuickReadsTakeOneCoreOrWithALongQueueAllButTheLoops) {
  establish_quick_reads();
  EXPECT_EQ(awake_for_a_queue(), 1);
  scheduler.first(Lane::Read)->arrived -= Scheduler::patience;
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
  now += Scheduler::stuck;
  EXPECT_EQ(awake_for_a_queue(), 2);
  take(reader_b);
  now += Scheduler::stuck;
  EXPECT_EQ(awake_for_a_queue(), 5);
  EXPECT_EQ(state(reader_c), State::Awake);
}

TEST(Intake, KeepsOrderAndTakesNothingWhenShutOrFull) {
  Intake intake;
  std::array<Job, Scheduler::most_deferred> jobs;
  EXPECT_FALSE(intake.offer(jobs[0]));
  EXPECT_THAT(intake.collect(/*open=*/true), IsEmpty());
  for (Job& job : jobs) EXPECT_TRUE(intake.offer(job));
  EXPECT_FALSE(intake.offer(jobs[0]));
  EXPECT_TRUE(std::ranges::equal(intake.collect(/*open=*/false), jobs, {}, {},
                                 [](Job& job) { return &job; }));
  EXPECT_FALSE(intake.offer(jobs[0]));
}

TEST_F(SchedulerTest, OnlyCallsWithoutAFreeSeatCountAsWaiting) {
  for (std::size_t i = 0; i < 1 + max_waiters; ++i) queue(Lane::Write);
  EXPECT_EQ(offer(Lane::Write), Verdict::Overloaded);
  EXPECT_EQ(offer(Lane::Read, /*may_wait=*/false), Verdict::Queued);
  EXPECT_EQ(offer(Lane::Read), Verdict::Queued);
  EXPECT_EQ(offer(Lane::Read, /*may_wait=*/false), Verdict::WouldWait);
  EXPECT_EQ(offer(Lane::Read), Verdict::Overloaded);
}

TEST_F(SchedulerTest, TheGateMakesReadsAndWritesTakeTurns) {
  scheduler.set_gate(Scheduler::Gate::Wait);
  queue(Lane::Read);
  Job* const write = queue(Lane::Write);
  Job* const read = queue(Lane::Read);
  queue(Lane::Write);

  EXPECT_THAT(wakes(), ElementsAre(reader_a, reader_b));
  take(reader_a);
  EXPECT_EQ(take(reader_b), nullptr);
  EXPECT_THAT(wakes(), IsEmpty());
  EXPECT_EQ(finish_and_take(reader_a), nullptr);
  EXPECT_THAT(wakes(), ElementsAre(writer_seat));
  EXPECT_EQ(take(writer_seat), write);
  EXPECT_EQ(finish_and_take(writer_seat), nullptr);
  EXPECT_EQ(take(reader_a), read);
}

TEST_F(SchedulerTest, TheGateRejectsReadsOnlyWhileACallersWriteIsThere) {
  scheduler.set_gate(Scheduler::Gate::Reject);
  Job* const write = queue(Lane::Write);
  EXPECT_EQ(offer(Lane::Read), Verdict::GateShut);
  scheduler.withdraw(*write);

  Job& upkeep = jobs.emplace_back();
  upkeep.lane = Lane::Write;
  upkeep.upkeep = true;
  scheduler.admit(upkeep, true);
  EXPECT_EQ(offer(Lane::Read), Verdict::Queued);
}

TEST_F(SchedulerTest, ABarrierHoldsLaterJobsUntilEarlierOnesHaveDrained) {
  queue(Lane::Read);
  scheduler.set_barrier(scheduler.issue_ticket());
  Job* const later = queue(Lane::Read);
  take(reader_a);
  EXPECT_FALSE(scheduler.drained());
  EXPECT_EQ(scheduler.take_follower(reader_a, now), nullptr);
  EXPECT_EQ(finish_and_take(reader_a), nullptr);
  EXPECT_TRUE(scheduler.drained());

  scheduler.set_barrier(Scheduler::no_barrier);
  EXPECT_EQ(take(reader_a), later);
}

TEST_F(SchedulerTest, ANestedCallNeedsASeatThatIsNotItselfWaiting) {
  queue(Lane::Read);
  queue(Lane::Read);
  take(reader_a);
  take(reader_b);
  EXPECT_TRUE(scheduler.can_serve_nested(reader_a, Lane::Read));
  scheduler.note_nested(reader_a, *queue(Lane::Read));
  EXPECT_FALSE(scheduler.can_serve_nested(reader_b, Lane::Read));
  EXPECT_TRUE(scheduler.can_serve_nested(reader_b, Lane::Write));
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
  EXPECT_FALSE(syncs.wake_strand());

  syncs.end();
  EXPECT_TRUE(syncs.wake_strand());
  EXPECT_FALSE(syncs.suits_writer(/*more_writes=*/false));
  ASSERT_TRUE(syncs.begin());
  EXPECT_THAT(syncs.covered(), ElementsAre(&writes[1], &writes[2]));
  syncs.end();
  EXPECT_TRUE(syncs.idle());
}

}  // namespace
}  // namespace copool::detail
