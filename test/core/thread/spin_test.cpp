#include "core/thread/spin.hpp"

#include <gmock/gmock.h>

namespace copool::detail {
namespace {

using namespace std::chrono_literals;

/// Lets waits go by until one is polled for, and gives how many were not.
unsigned skipped_before_next(Spin& spin) {
  unsigned skipped = 0;
  while (!spin.begin(TimePoint(), 100us)) ++skipped;
  return skipped;
}

TEST(Spin, LastsForItsLimitAndZeroIsNever) {
  Spin spin;
  EXPECT_FALSE(spin.begin(TimePoint(), 0us));
  ASSERT_TRUE(spin.begin(TimePoint(), 100us));
  EXPECT_TRUE(spin.keep_polling(TimePoint(99us)));
  EXPECT_FALSE(spin.keep_polling(TimePoint(100us)));
  EXPECT_FALSE(spin.active());
}

TEST(Spin, BacksOffWhileItMissesAndRecoversWhenItPays) {
  Spin spin;
  std::vector<unsigned> skipped;
  const auto wait = [&](bool pays) {
    skipped.push_back(skipped_before_next(spin));
    if (!pays) spin.keep_polling(never);
    spin.end();
  };
  for (int i = 0; i < 11; ++i) wait(false);
  EXPECT_THAT(skipped, ::testing::ElementsAre(0, 0, 1, 3, 7, 15, 31, 63, 127, 255, 255));

  for (int i = 0; i < 8; ++i) wait(true);
  wait(false);
  EXPECT_EQ(skipped_before_next(spin), 0);
}

}  // namespace
}  // namespace copool::detail
