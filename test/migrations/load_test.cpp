#include "migrations/migration_test.hpp"

#include <sys/stat.h>

namespace copool::test {
namespace {

class MigrationFolder : public Migrations {
 protected:
  using Files = std::vector<std::pair<std::string, std::string>>;

  Result<std::vector<Migration>> load(const Files& files) {
    fs::remove_all(folder);
    fs::create_directory(folder);
    for (const auto& [name, content] : files) {
      fs::create_directories((folder / name).parent_path());
      write_file(folder / name, content);
    }
    return load_migrations(folder);
  }

  /// Applies the files to a new database, and returns its record and then the rows of `t`.
  std::string apply(const Files& files) {
    options.migrations = value(load(files));
    options.strict = true;
    value(try_open(":memory:"));
    return ask("SELECT group_concat(version || ' ' || name) FROM _copool_migrations") + ": " +
           rows();
  }

  void expect_refused(const Files& files, const std::string& path, std::string_view cause) {
    const Result<std::vector<Migration>> loaded = load(files);
    EXPECT_TRUE(fails(loaded, DbError::Other, (folder / path).native() + ": "));
    EXPECT_TRUE(fails(loaded, DbError::Other, cause));
  }

  const fs::path folder = dir / "schema";
  const std::string create = "CREATE TABLE t(x);\n";
  const std::string fill = "INSERT INTO t VALUES (1);\n";
  const std::string drop = "DROP TABLE t;\n";
};

TEST_F(MigrationFolder, Sqlx) {
  EXPECT_EQ(apply({{"20260131090500_make.sql", create},
                   {"20260201000000_fill_it.up.sql", fill},
                   {"20260201000000_fill_it.down.sql", drop},
                   {"20260202000000_shrink.sql", "-- no-transaction\nVACUUM;"}}),
            "20260131090500 make,20260201000000 fill_it,20260202000000 shrink: 1");
}

TEST_F(MigrationFolder, GolangMigrateInOrderOfNumberAndNotOfText) {
  EXPECT_EQ(apply({{"9_make.up.sql", "BEGIN;\n" + create + "COMMIT;\n"},
                   {"9_make.down.sql", drop},
                   {"10_fill.up.sql", fill},
                   {"10_fill.down.sql", ""},
                   {"embed.go", "package schema"}}),
            "9 make,10 fill: 1");
}

TEST_F(MigrationFolder, Flyway) {
  EXPECT_EQ(apply({{"V1__make.sql", create},
                   {"U1__make.sql", drop},
                   {"later/V2__fill.sql", "INSERT INTO t VALUES ('${x}')"},
                   {"later/V2__fill.sql.conf", "placeholderReplacement=false"},
                   {"V10__shrink.sql", "VACUUM"},
                   {"V10__shrink.sql.conf", "# why\r\nexecuteInTransaction=false\r\n"}}),
            "1 make,2 fill,10 shrink: ${x}");
}

TEST_F(MigrationFolder, FlywayVersionsWithParts) {
  EXPECT_EQ(apply({{"V1__a.sql", create},
                   {"V1.9__b.sql", "INSERT INTO t VALUES (9)"},
                   {"V1_10_2__c.sql", "INSERT INTO t VALUES (10)"}}),
            "1000000000000 a,1000900000000 b,1001000020000 c: 9,10");
  expect_refused({{"V1__a.sql", ""}, {"V1.0__b.sql", ""}}, "V1__a.sql", "duplicate version");
  expect_refused({{"V20260131.1__a.sql", ""}}, "V20260131.1__a.sql", "four parts of four digits");

  value(open_at(value(load({{"V1__a.sql", create}}))));
  EXPECT_TRUE(fails(open_at(value(load({{"V1__a.sql", create}, {"V1.1__b.sql", fill}}))),
                    DbError::Other, "would run a second time"));
}

TEST_F(MigrationFolder, Diesel) {
  EXPECT_EQ(apply({{".keep", ""},
                   {"00000000000000_setup/up.sql", create},
                   {"00000000000000_setup/down.sql", drop},
                   {"2026-01-31-090500-0000_fill/up.sql", fill},
                   {"2026-01-31-090500-0001_again/up.sql", fill},
                   {"2026-02-01-000000_shrink/up.sql", "VACUUM"},
                   {"2026-02-01-000000_shrink/metadata.toml", "run_in_transaction = false\n"}}),
            "0 setup,20260131090500 fill,20260131090501 again,20260201000000 shrink: 1,1");
}

TEST_F(MigrationFolder, Prisma) {
  EXPECT_EQ(apply({{"migration_lock.toml", "provider = \"sqlite\""},
                   {"0_init/migration.sql", create + fill},
                   {"20260131090500_/migration.sql", "-- nothing to do"},
                   {"20260201090500_rebuild/migration.sql", R"(
                      PRAGMA defer_foreign_keys=ON; PRAGMA foreign_keys=OFF;
                      CREATE TABLE "new_t" ("x" INTEGER NOT NULL);
                      INSERT INTO "new_t" ("x") SELECT "x" FROM "t";
                      DROP TABLE "t"; ALTER TABLE "new_t" RENAME TO "t";
                      PRAGMA foreign_keys=ON; PRAGMA defer_foreign_keys=OFF;)"}}),
            "0 init,20260131090500 ,20260201090500 rebuild: 1");
}

TEST_F(MigrationFolder, Drizzle) {
  const std::string script = "CREATE TABLE `t` (`x`);--> statement-breakpoint\n" + fill;
  EXPECT_EQ(apply({{"0000_odd_hawk.sql", script},
                   {"meta/_journal.json", "{}"},
                   {"meta/0000_snapshot.json", "{}"},
                   {"schema.ts", ""}}),
            "0 odd_hawk: 1");
  EXPECT_EQ(apply({{"20260131090500_odd_hawk/migration.sql", script},
                   {"20260131090500_odd_hawk/snapshot.json", "{}"}}),
            "20260131090500 odd_hawk: 1");
}

TEST_F(MigrationFolder, Goose) {
  EXPECT_EQ(
      apply({{"00001_make.sql", "-- why\n-- +goose Up\n-- +goose StatementBegin\n" + create +
                                    "-- +goose StatementEnd\n" + fill + "-- +goose down\n" + drop},
             {"00002_shrink.sql",
              "-- +goose Up\nVACUUM;\n-- +goose Down\n-- +goose NO TRANSACTION\n" + drop}}),
      "1 make,2 shrink: 1");
}

TEST_F(MigrationFolder, Dbmate) {
  EXPECT_EQ(
      apply({{"1_make.sql", "-- migrate:up\n" + create + "-- migrate:down transaction:false\n" +
                                drop + "-- migrate:up\n" + fill + "--migrate:down\n" + drop},
             {"2_shrink.sql", "-- migrate:up transaction:false\nVACUUM;\n-- migrate:down"}}),
      "1 make,2 shrink: 1");
}

TEST_F(MigrationFolder, WhatEditorsAndMountsLeaveIsIgnored) {
  EXPECT_EQ(apply({{"1-make.SQL", create},
                   {"1-make.SQL~", drop},
                   {"1-make.sql.bak", drop},
                   {"1-make.SQL:Zone.Identifier", ""},
                   {"._1-make.SQL", "\xFF"},
                   {"README.md", "\xFF"},
                   {"..data/2_fill.sql", fill}}),
            "1 make: ");
  fs::create_symlink("..data/2_fill.sql", folder / "2_fill.sql");
  EXPECT_EQ(value(load_migrations(folder)).size(), 2U);
}

TEST_F(MigrationFolder, EveryWayToSaveAFileHasTheSameResultAndChecksum) {
  const auto outcome = [&](const std::string& before, const std::string& end,
                           const std::string& after) {
    std::string text = before;
    for (const char* line : {"-- migrate:up transaction:false", "CREATE TABLE t(x);", "VACUUM;",
                             "INSERT INTO t VALUES ('Zoë", "東京');"}) {
      text += (text == before ? "" : end) + line;
    }
    const std::string applied = apply({{"1_a.sql", text + after}});
    return applied + ask("SELECT checksum FROM _copool_migration_details");
  };
  const std::string clean = outcome("", "\n", "\n");
  EXPECT_THAT(clean, HasSubstr("Zoë\n東京"));
  for (const std::string end : {"\n", "\r\n", "\r", "\r\r\n"}) {
    EXPECT_EQ(outcome("\uFEFF", end, end), clean);
    EXPECT_EQ(outcome(end, end, ""), clean);
    EXPECT_EQ(outcome("\uFEFF\uFEFF", end, fmt::format(" \t{0}{0}\x1A", end)), clean);
    EXPECT_EQ(outcome("", end, fmt::format("{0}-- migrate:down{0}DROP TABLE t;", end)), clean);
  }
}

TEST_F(MigrationFolder, AnotherEncodingIsRefused) {
  using namespace std::string_literals;
  for (const auto& [text, cause] : Files{{"\xFF\xFES\0"s, "it is UTF-16"},
                                         {"\xFE\xFF\0S"s, "it is UTF-16"},
                                         {"S\0E\0"s, "UTF-16 or not text"},
                                         {"\xFF\xFE\0\0S\0\0\0"s, "it is UTF-32"},
                                         {create + "-- caf\xE9", "line 2 is not UTF-8"},
                                         {"-- a\rDROP TABLE t;\n", "line 1 has a CR"}}) {
    expect_refused({{"1_a.sql", create}, {"2_b.sql", text}}, "2_b.sql", cause);
  }
}

TEST_F(MigrationFolder, ANonBreakingSpaceIsRefusedWhereItWouldJoinTwoWords) {
  expect_refused({{"1_a.sql", "SELECT '';\nCREATE TABLE t(x\u00A0TEXT)"}}, "1_a.sql",
                 "line 2 has a non-breaking");
  EXPECT_TRUE(ok(load({{"1_a.sql", "-- it's\u00A0\nSELECT 'a''\u00A0', $x$ ' $$\u00A0$x$"}})));
}

TEST_F(MigrationFolder, AnEmptyFileIsAppliedWithAWarning) {
  EXPECT_EQ(apply({{"1_a.sql", create}, {"2_b.sql", "\n"}}), "1 a,2 b: ");
  EXPECT_EQ(logged("migration 2 (2_b.sql): its file is empty"), 1U);
}

TEST_F(MigrationFolder, AFileThatMayBeAStepIsNeverPassedOver) {
  for (const auto& [name, cause] : Files{{"seed.sql", "fits no layout"},
                                         {"2.1_b.sql", "fits no layout"},
                                         {"V2_b.sql", "fits no layout"},
                                         {"B2__all.sql", "fits no layout"},
                                         {"postgres/2_b.sql", "fits no layout"},
                                         {"2_b/extra.sql", "fits no layout"},
                                         {"R__views.sql", "repeatable"},
                                         {"2_b.go", "only .sql files"},
                                         {"2_b.sql.txt", "only .sql files"},
                                         {"java/V2__b.java", "only .sql files"},
                                         {"2_b.down.sql", "up file is missing"},
                                         {"2_b/down.sql", "up file is missing"},
                                         {"2_caf\xE9.sql", "name is not UTF-8"},
                                         {"99999999999999999999_b.sql", "64-bit"},
                                         {"1_b.sql", "duplicate version: 01_a.sql has it too"}}) {
    expect_refused({{"01_a.sql", create}, {name, fill}}, name, cause);
  }
  expect_refused({{"1_a.sql", create}, {"2_b/mod.rs", ""}}, "2_b", "has no up.sql");
}

TEST_F(MigrationFolder, AScriptThatWouldNotDoWhatItsToolDidIsRefused) {
  for (const auto& [text, cause] :
       Files{{"-- +goose Up\n" + create + "-- +goose Donw\n" + drop, "line 3 is not a marker"},
             {"-- migrate:up transaction:flase\n", "line 1 is not a marker"},
             {create + "-- +goose Up\n" + fill, "SQL before the marker on line 2"},
             {create + "-- migrate:down\n" + drop, "no up marker"},
             {"-- +goose Up\n-- +goose ENVSUB ON\n", "environment variables"},
             {"-- +migrate Up\n" + create + "-- +migrate Down\n" + drop, "line 3 seems to start"},
             {"-- Up\n" + create + "-- Down\n" + drop, "line 3 seems to start a down part"},
             {create + "-- Rollback:\n" + drop, "line 2 seems to start a down part"},
             {create + "INSERT INTO t VALUES ('${owner}')", "line 2 has a Flyway placeholder"}}) {
    expect_refused({{"V1__a.sql", text}}, "V1__a.sql", cause);
  }
  expect_refused({{"V1__a.sql", create}, {"V1__a.sql.conf", "shouldExecute=${env}==dev"}},
                 "V1__a.sql", "shouldExecute");
}

TEST_F(MigrationFolder, AWrongPathIsNamed) {
  EXPECT_TRUE(fails(load({{"README.md", ""}}), DbError::Other, "schema: the folder has no .sql"));
  EXPECT_TRUE(fails(load_migrations(""), DbError::Other, "is empty"));
  EXPECT_TRUE(fails(load_migrations(folder / "README.md"), DbError::Other, "md: Not a directory"));
  EXPECT_TRUE(fails(load_migrations("no-such-folder"), DbError::Other,
                    (fs::current_path() / "no-such-folder: No such file").native()));
  fs::create_symlink("gone", folder / "1_a.sql");
  EXPECT_TRUE(fails(load_migrations(folder), DbError::Other, "1_a.sql: No such file"));
  ASSERT_EQ(::mkfifo((folder / "gone").c_str(), 0600), 0);
  EXPECT_TRUE(fails(load_migrations(folder), DbError::Other, "1_a.sql: it is not a regular file"));
}

TEST_F(MigrationFolder, AFailingStepNamesItsFileAndLine) {
  EXPECT_TRUE(fails(open_at(value(load({{"1_a/up.sql", "-- +goose Up\nBEGIN\n;\nSELEC;\nEND;"}}))),
                    DbError::Sql, "migration 1 (1_a/up.sql) failed: line 4"));
}

}  // namespace
}  // namespace copool::test
