#include "migrations/migration_test.hpp"
#include "support/advice.hpp"

#include <copool/migrations/detail/embedded.hpp>

namespace copool::test {
namespace {

/// format-2/app.db has had the steps of format-2/schema and a function at version 1, and was left
/// in the middle of step 4. Never write it again.
class Format2 : public Migrations {
 protected:
  Format2() {
    fs::copy(FORMAT_2 "/app.db", file);
    steps.emplace_back(1, "a function", insert(10));
    steps.emplace_back(4, "interrupted", "-- no-transaction\nINSERT INTO t VALUES (4); SELEC");
    options.strict = true;
    options.migration_rules.wait_timeout = 0s;
  }

  std::vector<Migration> steps = embedded_migrations();
};

TEST_F(Format2, ItsChecksumsAndMarkAreUnderstood) {
  const Result<void> opened = open_at(steps);
  ASSERT_TRUE(fails(opened, DbError::Busy, "migration 4 (\"interrupted\") started"));
  Outsider(file).run(advised_sql(opened.error().message(), "INSERT"));
  steps.emplace_back(5, "later", insert(5));
  ASSERT_TRUE(ok(open_at(steps)));
  EXPECT_EQ(rows(), "1,2,4,5,10");

  steps.front() = {0, "make_t", "CREATE TABLE t(other)"};
  EXPECT_TRUE(fails(open_at(steps), DbError::Sql, "has changed"));
}

TEST_F(Format2, IsStillWhatIsWritten) {
  const std::string stored = R"(
    SELECT s.name, c.* FROM sqlite_schema s, pragma_table_info(s.name) c ORDER BY s.name, c.cid;
    SELECT version, name, length(applied_at) FROM _copool_migrations;
    SELECT version, quote(checksum), quote(length(started_at)) FROM _copool_migration_details)";
  const std::string expected = Outsider(file).run(stored);
  file = dir / "new.db";
  EXPECT_TRUE(fails(open_at(steps), DbError::Sql, "syntax error"));
  EXPECT_EQ(Outsider(file).run(stored), expected);
}

TEST_F(Migrations, AnEmbeddedFolderIsTheSameAsALoadedOne) {
  options.strict = true;
  value(open_at(value(load_migrations(FORMAT_2 "/schema"))));
  EXPECT_TRUE(ok(open_at(embedded_migrations())));
  EXPECT_EQ(versions(), "0,2,3");
}

TEST_F(Migrations, AnEmbeddedFolderThatCannotBeLoadedFailsTheOpen) {
  const std::array<detail::MigrationFile, 2> files{{{"1_a.sql", ""}, {"seed.sql", ""}}};
  EXPECT_TRUE(fails(open_at(detail::embedded_steps("schema", files)), DbError::Other,
                    "schema/seed.sql: its name fits no layout"));
  EXPECT_THAT(names_in(dir.path()), IsEmpty());
}

}  // namespace
}  // namespace copool::test
