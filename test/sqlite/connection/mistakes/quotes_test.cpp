#include "sqlite/connection/mistakes/mistake_test.hpp"

namespace copool::test {
namespace {

constexpr std::string_view sqlites_advice = "should this be a string literal in single-quotes?";

/// Recent versions do when they refuse a double-quoted string, and copool then adds none.
bool sqlite_gives_advice() {
  sqlite3* db = nullptr;
  sqlite3_open(":memory:", &db);
  sqlite3_db_config(db, SQLITE_DBCONFIG_DQS_DML, 0, nullptr);
  sqlite3_exec(db, R"(SELECT "nothing")", nullptr, nullptr, nullptr);
  const bool advises = std::string_view(sqlite3_errmsg(db)).contains(sqlites_advice);
  sqlite3_close(db);
  return advises;
}

class DoubleQuotes : public MistakeTest {
 protected:
  DoubleQuotes() {
    Outsider(file).run(R"(
      CREATE TABLE jobs(id, status, "odd "" `name`");
      INSERT INTO jobs VALUES (1, 'done', 0), (2, 'open', 0))");
  }

  const std::string_view quoting_advice =
      strict && sqlite_gives_advice() ? sqlites_advice : "use single quotes";
};
WITH_AND_WITHOUT_STRICT(DoubleQuotes);

TEST_P(DoubleQuotes, AMisspeltColumnIsReportedOnceWithTheCallersLine) {
  open();
  const Closure clear = [](Connection& db) {
    db.execute(R"(DELETE FROM jobs WHERE "staus" <> ?)", "open");
  };
  for (int run = 0; run < 2; ++run) {
    EXPECT_TRUE(reported(start_write(clear).get(), quoting_advice));
  }
  EXPECT_EQ(ask("SELECT count(*) FROM jobs"), strict ? "2" : "0");
  EXPECT_EQ(logged("quotes_test.cpp:"), strict ? 0 : 1);
}

TEST_P(DoubleQuotes, ScriptsReadsAndDefinitionsAreChecked) {
  open();
  EXPECT_TRUE(reported(read(sql(R"(SELECT 1; SELECT "first" FROM jobs)")), "column"));
  for (const char* script :
       {R"(CREATE INDEX i ON jobs("second"))", R"(CREATE TABLE u(x CHECK (x <> "third")))",
        R"(UPDATE jobs SET id = 1 WHERE status IN (SELECT "fourth"))"}) {
    EXPECT_EQ(write(sql(script)).has_value(), !strict) << script;
  }
  EXPECT_EQ(logged("takes that for a string"), strict ? 0 : 4);
}

TEST_P(DoubleQuotes, RealNamesStringsAndCommentsSayNothing) {
  open();
  value(write(sql(R"(
    SELECT "status", "odd "" `name`" AS "a", '"b"', [id] /* "c" */ FROM "jobs" ORDER BY "a"; -- "d"
    CREATE VIEW "open jobs" AS SELECT "id" FROM jobs WHERE "status" = 'open';
    WITH "w"("n") AS (SELECT "id" FROM "open jobs") SELECT "n" FROM "w";
    ALTER TABLE "jobs" ADD COLUMN "note" DEFAULT "none";
    ALTER TABLE "jobs" DROP COLUMN "note";
    PRAGMA table_info("jobs"))")));
  EXPECT_EQ(log.text(), "");
}

TEST_P(DoubleQuotes, ViewsAndTriggersAreCheckedWhenTheyAreUsed) {
  Outsider(file).run(R"(
    CREATE TABLE t(x);
    CREATE VIEW stale AS SELECT id FROM jobs WHERE "in_view" <> 'open';
    CREATE TRIGGER tidy AFTER INSERT ON t BEGIN DELETE FROM jobs WHERE "in_trigger" <> 'open'; END)");
  open();
  EXPECT_TRUE(reported(read(sql("SELECT * FROM stale")), "in_view"));
  EXPECT_TRUE(reported(write(insert(1)), "in_trigger"));
  EXPECT_EQ(ask("SELECT count(*) FROM jobs"), strict ? "2" : "0");
}

TEST_P(DoubleQuotes, ACachedStatementIsCheckedAgainWhenItsColumnGoes) {
  open();
  const Closure look = [](Connection& db) { db.execute(R"(SELECT "status" FROM jobs)"); };
  value(read(look));
  value(write(sql("ALTER TABLE jobs RENAME COLUMN status TO state")));
  EXPECT_TRUE(reported(read(look), quoting_advice));
}

TEST_P(DoubleQuotes, AColumnThatAnotherConnectionHasJustAddedIsNoMistake) {
  open();
  value(read(sql("SELECT * FROM jobs")));
  Outsider(file).run("ALTER TABLE jobs ADD COLUMN added DEFAULT 7");
  EXPECT_EQ(ask(R"(SELECT "added" FROM jobs)"), "7");
  EXPECT_EQ(log.text(), "");
}

TEST_P(DoubleQuotes, ACheckDoesNotDisturbAQueryThatIsRunning) {
  Outsider(file).run(R"(CREATE VIEW ids AS SELECT "id" FROM jobs)");
  open();
  value(read([](Connection& db) {
    int sum = 0;
    for (const int id : db.query<int>("SELECT id FROM jobs UNION ALL SELECT id FROM jobs")) {
      sum += id * db.query_one<int>("SELECT count(*) FROM ids");
    }
    EXPECT_EQ(sum, 12);
  }));
}

TEST_P(DoubleQuotes, AnOlderSchemaThatHasThemStillWorks) {
  Outsider(file).run(R"(
    CREATE TABLE old(kind CHECK (kind IN ("a", "b")));
    CREATE INDEX only_a ON old(kind) WHERE kind = "a")");
  open();
  value(write(sql("INSERT INTO old VALUES ('a')")));
  value(write(sql("VACUUM"), {.transaction = false}));
  value(write(sql("ALTER TABLE jobs RENAME TO tasks; ALTER TABLE tasks DROP COLUMN status")));
  value(await(pool.check_integrity()));
  value(await(pool.backup_to(dir / "copy")));
  value(await(pool.replace_with_file(dir / "copy")));
  EXPECT_EQ(log.text(), "");

  EXPECT_TRUE(fails(write(sql("VACUUM")), DbError::Sql, "`.transaction = false`"));
  EXPECT_TRUE(reported(write(sql(R"(SELECT "nothing")")), quoting_advice));
}

}  // namespace
}  // namespace copool::test
