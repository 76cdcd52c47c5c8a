#include "core/waiter_queue.hpp"

#include "core/time.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <random>

namespace copool::detail {
namespace {

TimePoint at(unsigned long tick) { return TimePoint(Duration(tick)); }

TEST(WaiterQueue, AgreesWithAPlainListUnderRandomUse) {
  std::array<Waiter, 40> waiters;
  WaiterQueue queue;
  std::vector<Waiter*> model;
  std::mt19937 random(1);

  for (unsigned long now = 0; now < 20'000; ++now) {
    Waiter& waiter = waiters[random() % waiters.size()];
    if (waiter.queued()) {
      queue.remove(waiter);
      std::erase(model, &waiter);
    } else {
      waiter.deadline = random() % 5 == 0 ? never : at(now + random() % 60);
      queue.push(waiter);
      model.push_back(&waiter);
    }
    while (Waiter* expired = queue.pop_expired(at(now))) {
      ASSERT_LE(expired->deadline, at(now));
      std::erase(model, expired);
    }

    TimePoint earliest = never;
    for (const Waiter* queued : model) earliest = std::min(earliest, queued->deadline);
    ASSERT_GT(earliest, at(now));
    ASSERT_EQ(queue.next_deadline(), earliest);
    ASSERT_EQ(queue.size(), model.size());
    ASSERT_EQ(queue.front(), model.empty() ? nullptr : model.front());
  }
}

TEST(Deadline, AHugeTimeoutIsNeverInsteadOfOverflowing) {
  EXPECT_EQ(after(at(5), no_timeout), never);
  EXPECT_EQ(after(at(5), no_timeout - Duration(1)), never);
  EXPECT_EQ(after(at(5), Duration(2)), at(7));
}

}  // namespace
}  // namespace copool::detail
