// tune_sqlite() works only before SQLite's first use, so each case has a process of its own.

#include "support/child.hpp"

#include <copool/sqlite/blocking_db.hpp>

#include <gtest/gtest.h>

namespace copool::test {
namespace {

const Part tuner("tuner", [](const Part::Args& args, Channel& parent) {
  if (args.at(0) == "late") sqlite3_initialize();
  parent.say(tune_sqlite() ? "tuned" : "refused");
  const BlockingDb db(":memory:");
  parent.say(std::to_string(db.try_read(query_one<int>("SELECT 6 * 7")).value()));
  parent.say(sqlite3_memory_used() > 0 ? "counts memory" : "counts nothing");
});

TEST(TuneSqlite, TurnsOffTheMemoryStatisticsIfItComesFirst) {
  Child child(tuner, {"first"});
  EXPECT_EQ(child.hear(), "tuned");
  EXPECT_EQ(child.hear(), "42");
  EXPECT_EQ(child.hear(), "counts nothing");
  EXPECT_EQ(child.wait(), 0);
}

TEST(TuneSqlite, DoesNothingOnceSqliteIsInUse) {
  Child child(tuner, {"late"});
  EXPECT_EQ(child.hear(), "refused");
  EXPECT_EQ(child.hear(), "42");
  EXPECT_EQ(child.hear(), "counts memory");
  EXPECT_EQ(child.wait(), 0);
}

}  // namespace
}  // namespace copool::test
