#include "sqlite/lifecycle/storage_test.hpp"

#include <copool/snapshot/snapshot_store.hpp>

namespace copool::test {
namespace {

class Integrity : public StorageTest {
 protected:
  /// Gives what `check_integrity` says, and expects a restore of a backup to agree with it.
  Result<void> check_and_restore() {
    const Result<void> checked = await(pool.check_integrity());
    value(await(pool.backup_to(backup)));
    EXPECT_EQ(await(pool.replace_with_file(backup)).has_value(), checked.has_value());
    return checked;
  }

  const fs::path backup = dir / "backup.db";
};

constexpr std::string_view members = R"(
  CREATE TABLE members(user_id NOT NULL, role NOT NULL, team_id NOT NULL,
                       PRIMARY KEY(user_id, team_id)) WITHOUT ROWID;)";

TEST_F(Integrity, AWithoutRowidTableWhoseKeyIsNotFirstIsRestored) {
  open();
  value(write(sql(std::string(members) + "INSERT INTO members VALUES (1, 'admin', 1)")));
  const SnapshotStore store(pool, dir / "snapshots");
  value(await(store.open()));
  EXPECT_TRUE(ok(await(store.restore(value(await(store.create(""))).id))));
  EXPECT_TRUE(ok(check_and_restore()));
}

TEST_F(Integrity, NoOrderOfKeyAndColumnsGivesAFalseFault) {
  open();
  std::string columns = "abc";
  int tables = 0;
  std::string script;
  do {
    for (const char* kind : {"", "STRICT,"}) {
      for (const std::size_t key_size : {1U, 2U}) {
        script += fmt::format(
            R"(CREATE TABLE "t.{0}"(a INT NOT NULL, b TEXT NOT NULL, c REAL NOT NULL, d BLOB NOT NULL,
                                    e TEXT, PRIMARY KEY({1})) {2} WITHOUT ROWID;
               INSERT INTO "t.{0}" VALUES (1, 'x', 1.5, x'00', 'y');)",
            ++tables,
            key_size == 1 ? columns.substr(0, 1) : columns.substr(0, 1) + ',' + columns[1], kind);
      }
    }
  } while (std::ranges::next_permutation(columns).found);
  value(write(sql(script)));
  EXPECT_TRUE(ok(check_and_restore()));
}

TEST_F(Integrity, ARealFaultIsFoundBehindManyFalseOnes) {
  Outsider(file).run(R"(CREATE TABLE a(k PRIMARY KEY, v) WITHOUT ROWID;)" + std::string(members) +
                     R"(
    CREATE TABLE z(k PRIMARY KEY, v) WITHOUT ROWID;)" +
                     with_numbers(300) + "INSERT INTO members SELECT i, 'admin', i FROM n");
  for (const char* table : {"a", "z"}) {
    value(await(pool.close()));
    Outsider(file).run(fmt::format(R"(
      DELETE FROM a; INSERT INTO {0} VALUES (1, NULL); PRAGMA writable_schema = ON;
      UPDATE sqlite_schema SET sql = replace(sql, ' v)', ' v NOT NULL)') WHERE name = '{0}')",
                                   table));
    open();
    EXPECT_TRUE(fails(check_and_restore(), DbError::Sql, fmt::format("NULL value in {}.v", table)));
  }
}

TEST_F(Integrity, ARowThatBreaksACheckFailsBothAndCanBeRestoredOnRequest) {
  open();
  value(write(sql(R"sql(
    CREATE TABLE [odd (check)](a DEFAULT 'CHECK (0)' /* CHECK (0) */ CHECK (a <> ')'), "check",
                               CONSTRAINT positive check([odd (check)]."check" > (0) -- )
                               ));
    INSERT INTO [odd (check)] VALUES ('a', 1), (NULL, NULL))sql")));
  EXPECT_TRUE(ok(check_and_restore()));

  value(write(sql("PRAGMA ignore_check_constraints = ON; UPDATE [odd (check)] SET [check] = 0")));
  EXPECT_TRUE(fails(check_and_restore(), DbError::Sql, "CHECK constraint failed in odd (check)"));
  EXPECT_FALSE(pool.is_corrupt());
  value(await(pool.reset_to_empty()));
  EXPECT_TRUE(
      fails(await(pool.replace_with_file(backup)), DbError::Sql, "allow_repairable_faults"));
  ASSERT_TRUE(ok(await(pool.replace_with_file(backup, {.allow_repairable_faults = true}))));
  EXPECT_THAT(log.text(), HasSubstr("CHECK constraint failed"));
  value(write(sql("UPDATE [odd (check)] SET [check] = 1")));
  EXPECT_TRUE(ok(check_and_restore()));

  damage(backup);
  EXPECT_TRUE(fails(await(pool.replace_with_file(backup, {.allow_repairable_faults = true})),
                    DbError::Corrupt));
}

}  // namespace
}  // namespace copool::test
