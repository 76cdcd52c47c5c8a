#include "sqlite/db_test.hpp"

#include <latch>

namespace copool::test {
namespace {

/// Callers that read again as soon as they can, so that one reader serves them, another watches,
/// and results are delivered in groups.
class QuickReads : public DbTest {
 protected:
  void start_callers(int count) {
    open();
    callers = count;
    for (int i = 0; i < count; ++i) read_again();
    keep_going();
  }
  void keep_going() {
    run_until([this, target = completed + 2000] { return completed >= target; });
  }
  void TearDown() override {
    value(await(pool.close()));
    run_until([this] { return callers == 0; });
  }

  int callers = 0;
  int completed = 0;
  DbError::Kind last_word = DbError::Closed;

 private:
  void read_again() {
    pool.async_read(sql("SELECT 1"), [this](const Result<void>& result) {
      if (result) {
        ++completed;
        return read_again();
      }
      EXPECT_TRUE(fails(result, last_word));
      --callers;
    });
  }
};

TEST_F(QuickReads, DoNotKeepPollFromReturning) {
  start_callers(1);
  for (int i = 0; i < 20; ++i) poll();
  EXPECT_EQ(callers, 1);
}

TEST_F(QuickReads, LeaveEveryReaderFreeForReadsThatWaitForEachOther) {
  start_callers(64);
  std::latch all_in(3);
  const Closure meet = [&](Connection&) { all_in.arrive_and_wait(); };
  std::array calls{start_read(meet), start_read(meet), start_read(meet)};
  for (auto& call : calls) EXPECT_TRUE(ok(call.get()));
}

TEST_F(QuickReads, DoNotHideACallFromItsCancellation) {
  start_callers(64);
  for (int i = 0; i < 20; ++i) {
    auto call = start_read(sql(endless));
    call.cancel();
    EXPECT_TRUE(fails(call.get(), DbError::Cancelled));
  }
}

TEST_F(QuickReads, GoOnAcrossAReopen) {
  start_callers(64);
  value(await(pool.reopen(file)));
  keep_going();
  EXPECT_EQ(callers, 64);
}

TEST_F(QuickReads, AllHearOfCorruption) {
  start_callers(64);
  last_word = DbError::Corrupt;
  pool.mark_corrupt();
  run_until([&] { return callers == 0; });
  EXPECT_EQ(pool.metrics().readers.waiters, 0U);
}

TEST_F(QuickReads, NeedNoSpinning) {
  options.spin = 0s;
  start_callers(8);
  EXPECT_EQ(callers, 8);
}

}  // namespace
}  // namespace copool::test
