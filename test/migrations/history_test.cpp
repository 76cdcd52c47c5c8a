// A database whose history differs from the program's list.

#include "migrations/migration_test.hpp"

namespace copool::test {
namespace {

TEST_F(Migrations, AChangedStepIsLoggedAndUnderStrictRefused) {
  const Migration colour(2, "add colour", "ALTER TABLE t ADD colour");
  value(open_at({step(1), colour}));
  const std::vector<std::pair<Migration, std::string>> changes{
      {{2, "add size", "ALTER TABLE t ADD size"},
       R"(as "add colour", but this program has it as "add size". That will not run)"},
      {{2, "paint", "ALTER TABLE t ADD colour"}, "The script is the same"},
      {{2, "add colour", "ALTER TABLE t ADD color"}, "the script of migration 2"},
      {{2, "add colour", insert(2)}, "the script of migration 2"}};
  for (const auto& [changed, message] : changes) {
    options.strict = true;
    EXPECT_TRUE(fails(open_at({step(1), changed, step(3)}), DbError::Sql, message));
    options.strict = false;
    const std::size_t before = logged(message);
    EXPECT_TRUE(ok(open_at({step(1), changed})));
    EXPECT_EQ(logged(message), before + 1);
  }
  EXPECT_EQ(rows(), "1");
  options.strict = true;
  EXPECT_TRUE(ok(open_at({step(1), {2, "Add_colour", "\uFEFFALTER TABLE t ADD colour \r\n"}})));
}

TEST_F(Migrations, AStepOfFormat1GetsItsChecksumWithTheNextStep) {
  value(open_at({step(1)}));
  Outsider(file).run("DROP TABLE _copool_migration_details");
  options.strict = true;
  value(open_at({step(1), step(2)}));
  EXPECT_TRUE(fails(open_at({{1, "step 1", "SELECT 1"}, step(2)}), DbError::Sql, "has changed"));
}

TEST_F(Migrations, AStepThatHasMovedIsNeverRunAgain) {
  const std::string script = "INSERT INTO t VALUES (2)";
  value(open_at({step(1), {2, "pay", script}, {3, "code", insert(3)}}));
  const Migration code(3, "code", insert(3));
  options.migration_rules = {.allow_newer = true, .allow_out_of_order = true};
  for (const std::vector<Migration>& moved :
       std::vector<std::vector<Migration>>{{step(1), code, {4, "renamed", script}},
                                           {step(1), step(2), code, {4, "pay", script}},
                                           {step(1), code, {4, "pay", "-- step 4\n" + script}},
                                           {step(1), {2, "pay", script}, {4, "code", insert(3)}},
                                           {{0, "pay", script}, step(1)}}) {
    EXPECT_TRUE(fails(open_at(moved), DbError::Other, "would run a second time"));
  }
  ASSERT_TRUE(ok(open_at({step(1), {2, "pay", script}, code, {4, "pay", script}})));
  EXPECT_EQ(rows(), "1,2,3,2") << "a step may repeat one that is still in its place";
  EXPECT_TRUE(ok(open_at({{5, "pay", "SELECT 5"}}))) << "old steps may be left out";
}

TEST_F(Migrations, ABaselineAdoptsADatabaseThatHasTablesButNoRecord) {
  Outsider(file).run("CREATE TABLE t(x); INSERT INTO t VALUES (100)");
  const std::vector<Migration> steps{{0, "t", "CREATE TABLE t(x)"}, step(2), step(3)};
  EXPECT_TRUE(fails(open_at(steps), DbError::Sql, "set migration_rules.baseline"));
  options.migration_rules.baseline = 4;
  EXPECT_TRUE(fails(open_at(steps), DbError::Other, "the versions go from 0 to 3"));

  options.migration_rules.baseline = 2;
  ASSERT_TRUE(ok(open_at(steps)));
  EXPECT_EQ(rows(), "100,3");
  EXPECT_EQ(versions(), "0,2,3");
  value(await(pool.replace_with_file(make_database("old.db", 200))));
  EXPECT_EQ(rows(), "200,3");
  value(await(pool.reset_to_empty()));
  EXPECT_EQ(rows(), "2,3");
}

TEST_F(Migrations, ABaselineStillAdoptsAfterAFirstStepOutsideATransactionFailed) {
  Outsider(file).run("CREATE TABLE t(x)");
  const std::vector<Migration> steps{{1, "t", "-- no-transaction\nCREATE TABLE t(x)"}, step(2)};
  EXPECT_TRUE(fails(open_at(steps), DbError::Sql, "set migration_rules.baseline"));
  options.migration_rules.baseline = 1;
  ASSERT_TRUE(ok(open_at(steps)));
  EXPECT_EQ(versions(), "1,2");
}

TEST_F(Migrations, ABaselineSkipsNothingInAnEmptyOrRecordedDatabase) {
  Outsider(file).run("CREATE TABLE goose_db_version(id INTEGER PRIMARY KEY AUTOINCREMENT)");
  options.migration_rules.baseline = 2;
  value(open_at({step(1)}));
  value(open_at({step(1), step(2)}));
  EXPECT_EQ(rows(), "1,2");
}

TEST_F(Migrations, RunningEveryStepOverAnotherToolsDatabaseIsLogged) {
  Outsider(file).run("CREATE TABLE t(x); CREATE TABLE _sqlx_migrations(version)");
  value(open_at({step(1), step(2)}));
  EXPECT_EQ(logged("it has the table _sqlx_migrations"), 1U);
}

TEST_F(Migrations, ThePreviousReleaseStartsWithAllowNewer) {
  value(open_at({step(1), {2, "index", "CREATE INDEX by_x ON t(x)"}}));
  EXPECT_TRUE(fails(open_at({step(1)}), DbError::Other, "migration_rules.allow_newer"));
  options.migration_rules.allow_newer = true;
  EXPECT_TRUE(ok(open_at({step(1)})));
  EXPECT_EQ(versions(), "1,2");
}

TEST_F(Migrations, ALateMergeIsAppliedWithAllowOutOfOrder) {
  value(open_at({step(1), step(3)}));
  const std::vector<Migration> merged{step(1), step(2), step(3), step(4)};
  EXPECT_TRUE(fails(open_at(merged), DbError::Other, "migration_rules.allow_out_of_order"));
  options.migration_rules.allow_out_of_order = true;
  ASSERT_TRUE(ok(open_at(merged)));
  EXPECT_EQ(rows(), "1,3,2,4");
}

TEST_F(Migrations, AnOpenWithNothingToDoNeedsNoWriteLock) {
  value(open_at({step(1)}));
  Outsider writer(file);
  writer.run("BEGIN IMMEDIATE");
  options.busy_timeout = 0s;
  EXPECT_TRUE(ok(open_at({step(1)})));
  EXPECT_TRUE(fails(open_at({step(1), step(2)}), DbError::Busy, "migration 2 (\"step 2\") could"));
}

}  // namespace
}  // namespace copool::test
