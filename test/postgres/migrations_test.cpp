#include "postgres/pg_fixture.hpp"
#include "support/advice.hpp"
#include "support/child.hpp"

#include <copool/sqlite/db_pool.hpp>

#include <sys/socket.h>

#include <csignal>
#include <list>

namespace {
/// If positive, the process is killed after this many more messages to the server.
std::atomic<int> sends_left = 0;
}  // namespace

// libpq calls this in place of the C library's.
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
extern "C" ssize_t send(int socket, const void* data, std::size_t size, int flags) {
  const ssize_t sent = ::sendto(socket, data, size, flags, nullptr, 0);
  if (sends_left == 1) std::raise(SIGKILL);
  if (sends_left > 0) --sends_left;
  return sent;
}

namespace copool::test {
namespace {

using ::testing::ElementsAre;

/// Running it twice would break the primary key of `t`.
Migration step(int version) {
  return {version, fmt::format("step {}", version),
          fmt::format("INSERT INTO t VALUES ({})", version)};
}

class PgMigration : public PgEveryWayTest {
 protected:
  Task<Result<void>> start_open(std::vector<Migration> migrations) {
    options.migrations = std::move(migrations);
    pool = make(options);
    return start(pool.open());
  }
  Result<void> open_at(std::vector<Migration> migrations) {
    return start_open(std::move(migrations)).get();
  }
  std::string versions() const {
    return admin("SELECT string_agg(version::text, ',' ORDER BY version) FROM _copool_migrations");
  }

  /// A step that gets as far as this waits until the test releases advisory lock 1.
  const std::string held = "SELECT pg_advisory_xact_lock(1)";
  PgPoolOptions options{.strict = true};
};
RUN_EVERY_WAY(PgMigration);

TEST_P(PgMigration, ScriptsAndFunctionsRunOnceInOrder) {
  const auto function = [](PgConnection& db) {
    db.execute("INSERT INTO t SELECT max(id) + 1 FROM t");
  };
  value(open_at({step(20), step(0)}));
  ASSERT_TRUE(ok(open_at({step(0), step(20), {20260131090500, "it's code", function}})));
  ASSERT_TRUE(ok(open_at(options.migrations)));
  EXPECT_EQ(ask("SELECT sum(id) FROM t"), "41");
  EXPECT_EQ(versions(), "0,20,20260131090500");
  EXPECT_EQ(log.text(), "");
}

TEST_P(PgMigration, AFailingStepLeavesNothingEvenWithItsOwnTransactions) {
  const std::string script =
      "\uFEFFBEGIN;\r\nCREATE FUNCTION two() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN 2; "
      "END; $$;\r\nCOMMIT;\r\nSTART TRANSACTION; INSERT INTO t VALUES (two()); END;\r\n";
  EXPECT_TRUE(fails(open_at({step(1), {2, "typo", script + "SELEC"}, step(3)}), DbError::Sql,
                    "migration 2 (\"typo\") failed: line 5"));
  EXPECT_TRUE(fails(read([](PgConnection&) {}), DbError::Closed));
  EXPECT_EQ(ids(), "1");
  EXPECT_TRUE(ok(open_at({step(1), {2, "typo", script}, step(3)})));
  EXPECT_EQ(ids(), "1,2,3");
}

TEST_P(PgMigration, WhatNeedsNoTransactionGetsAdviceThatWorks) {
  const std::string advice = "`-- no-transaction`";
  EXPECT_TRUE(fails(open_at({{1, "", script("BEGIN")}}), DbError::Sql, advice));
  for (const std::string sql :
       {"CREATE INDEX CONCURRENTLY ON t(id)", "VACUUM t",
        "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1; COMMIT", "BEGIN; SELECT 1; ROLLBACK"}) {
    start_over();
    EXPECT_TRUE(fails(open_at({{1, "", sql}}), DbError::Sql, advice)) << sql;
    EXPECT_TRUE(ok(open_at({{1, "", "-- no-transaction\n" + sql}}))) << sql;
  }
}

TEST_P(PgMigration, TheRulesAreThoseOfSqlite) {
  options.migration_rules.baseline = 1;
  value(open_at({step(1), step(3)}));
  EXPECT_EQ(ids(), "3");
  EXPECT_TRUE(fails(open_at({step(1), {3, "step 3", "SELECT"}}), DbError::Sql, "has changed"));
  EXPECT_TRUE(fails(open_at({step(1), {4, "step 3", "SELECT"}}), DbError::Other, "second time"));
  EXPECT_TRUE(fails(open_at({step(1)}), DbError::Other, "allow_newer"));
  EXPECT_TRUE(fails(open_at({step(1), step(2), step(3)}), DbError::Other, "allow_out_of_order"));
  options.migration_rules = {.allow_newer = true, .allow_out_of_order = true};
  EXPECT_TRUE(ok(open_at({step(1), step(2)})));
  EXPECT_EQ(ids(), "2,3");

  admin("DROP TABLE t, _copool_migrations, _copool_migration_details");
  options.migration_rules.baseline = 1;
  EXPECT_TRUE(ok(open_at({{1, "", "CREATE TABLE t(id int)"}, step(2)}))) << "it is empty";
  EXPECT_TRUE(fails(open_at({{1, "", [](auto& db) { db.execute(""); }}}), DbError::Other,
                    "declare its parameter as copool::PgConnection&"));
  DbPool sqlite(io.get_executor(), {.migrations = {{1, "", script("SELECT")}}});
  EXPECT_TRUE(fails(await(sqlite.open(":memory:")), DbError::Other, "a function for PostgreSQL"));
}

TEST_P(PgMigration, StepsShareNoSessionStateAndCannotHideTheRecord) {
  const std::string messy = R"(
    CREATE TEMP TABLE scratch(x int); INSERT INTO t SELECT coalesce(max(id), 0) + 1 FROM t;
    SELECT set_config('search_path', '', false); SET ROLE pg_monitor)";
  ASSERT_TRUE(ok(open_at(
      {{1, "a", messy}, {2, "b", messy}, {3, "c", "-- no-transaction\n" + messy}, step(4)})));
  EXPECT_EQ(ask("SELECT count(*) FROM t"), "4");
}

TEST_P(PgMigration, TheRecordIsFoundOnlyWhereItIsSurelyThisPools) {
  admin("DROP SCHEMA IF EXISTS app, tenant CASCADE; CREATE SCHEMA tenant");
  options.settings = {{"search_path", "app, public"}};
  const std::vector<Migration> steps{{1, "", "CREATE SCHEMA app"}, step(2)};
  value(open_at(steps));
  EXPECT_TRUE(ok(open_at(steps)));

  options.settings = {{"search_path", "tenant, public"}};
  const std::vector<Migration> own{{1, "", "CREATE TABLE own()"}};
  EXPECT_TRUE(fails(open_at(own), DbError::Other, "migration_schema"));
  options.migration_schema = "tenant";
  EXPECT_TRUE(ok(open_at(own)));
  EXPECT_EQ(admin("SELECT count(*) FROM tenant.own, tenant._copool_migrations"), "0");
  EXPECT_EQ(versions(), "1,2");
}

TEST_P(PgMigration, AnIndexThatFailedToBuildIsNotTakenForDone) {
  options.migration_rules.wait_timeout = 0s;
  admin("INSERT INTO t VALUES (1), (2)");
  EXPECT_TRUE(fails(open_at({{1, "", "-- no-transaction\nCREATE INDEX CONCURRENTLY ON typo(id)"}}),
                    DbError::Sql, "typo"));
  const std::vector<Migration> steps{
      {1, "it's",
       "-- no-transaction\nCREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS i ON t((id * 0))"}};
  EXPECT_TRUE(fails(open_at(steps), DbError::Sql, "part of it may be stored"));
  const Result<void> blocked = open_at(steps);
  ASSERT_TRUE(fails(blocked, DbError::Busy, "still running or was interrupted"));
  admin("DROP INDEX i; DELETE FROM t; " + advised_sql(blocked.error().message(), "DELETE"));
  EXPECT_TRUE(ok(open_at(steps)));
  EXPECT_EQ(admin("SELECT indisvalid FROM pg_index WHERE indexrelid = 'i'::regclass"), "t");
}

TEST_P(PgMigration, AnIndexWhoseFunctionFailedKeepsItsMark) {
  options.migration_rules.wait_timeout = 0s;
  admin(
      "INSERT INTO t VALUES (1); CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql "
      "AS 'BEGIN RETURN absent($1); END'");
  const std::vector<Migration> steps{
      {1, "", "-- no-transaction\nCREATE INDEX CONCURRENTLY IF NOT EXISTS i ON t(f(id))"}};
  EXPECT_TRUE(fails(open_at(steps), DbError::Sql, "part of it may be stored"));
  EXPECT_TRUE(fails(open_at(steps), DbError::Busy, "still running or was interrupted"));
}

TEST_P(PgMigration, AnotherInstanceWaitsForARunningStepUpToItsDeadline) {
  for (const std::string marker : {"", "-- no-transaction\n"}) {
    start_over();
    admin("SELECT pg_advisory_lock(1)");
    const std::vector<Migration> steps{{1, "slow", marker + held}, step(2)};
    options.migration_rules.wait_timeout = std::nullopt;
    auto first = start_open(steps);
    await_sessions("advisory", 1);
    auto second = start_open(steps);
    options.migration_rules.wait_timeout = 0s;
    EXPECT_TRUE(fails(open_at(steps), DbError::Busy, "raise migration_rules.wait_timeout"));
    admin("SELECT pg_advisory_unlock(1)");
    EXPECT_TRUE(ok(first.get()));
    EXPECT_TRUE(ok(second.get()));
    EXPECT_EQ(ids(), "2");
  }
}

TEST_P(PgMigration, CancellingOrClosingStopsThem) {
  admin("SELECT pg_advisory_lock(1)");
  const std::vector<Migration> steps{
      step(1), {2, "slow", "INSERT INTO t VALUES (2);" + held}, step(3)};
  auto cancelled = start_open(steps);
  await_sessions("advisory", 1);
  cancelled.cancel();
  EXPECT_TRUE(fails(cancelled.get(), DbError::Cancelled));
  await_sessions("advisory", 0);
  EXPECT_EQ(ids(), "1");

  auto closed = start_open(steps);
  await_sessions("advisory", 1);
  auto closing = start(pool.close());
  admin("SELECT pg_advisory_unlock(1)");
  EXPECT_TRUE(fails(closed.get(), DbError::Closed));
  EXPECT_TRUE(ok(closing.get()));
  EXPECT_EQ(versions(), "1,2");
}

TEST_P(PgMigration, Format2IsUnderstoodAndIsStillWhatIsWritten) {
  const std::string stored = R"(
    SELECT string_agg(concat_ws(' ', table_name, column_name, data_type, is_nullable), ','
                      ORDER BY table_name, ordinal_position) ||
           obj_description('_copool_migrations'::regclass) ||
           (SELECT string_agg(concat_ws(' ', version, name, checksum), ',' ORDER BY version)
              FROM _copool_migrations JOIN _copool_migration_details USING (version))
      FROM information_schema.columns WHERE table_name LIKE '\_copool%' AND table_schema = 'public')";
  std::vector<Migration> steps = value(load_migrations(FORMAT_2 "/schema"));
  admin("DROP TABLE t");
  value(open_at(steps));
  const std::string written = admin(stored);
  admin("DROP TABLE _copool_migrations, _copool_migration_details");
  admin(read_file(FORMAT_2 "/postgres.sql"));
  EXPECT_EQ(admin(stored), written);

  steps.push_back(step(4));
  options.migration_rules.wait_timeout = 0s;
  const Result<void> blocked = open_at(steps);
  ASSERT_TRUE(fails(blocked, DbError::Busy, "migration 4 (\"step 4\") started"));
  admin(advised_sql(blocked.error().message(), "INSERT"));
  EXPECT_TRUE(ok(open_at(steps)));
  EXPECT_EQ(versions(), "0,2,3,4");
}

TEST_P(PgMigration, TheLockHasTheKeyThatOtherReleasesUse) {
  options.migration_rules.wait_timeout = 0s;
  admin("SELECT pg_advisory_lock(x'636F706F6F6C'::bigint)");
  EXPECT_TRUE(fails(open_at({step(1)}), DbError::Busy, "holds the migration lock"));
  admin("SELECT pg_advisory_unlock_all()");
  EXPECT_TRUE(ok(open_at({step(1)})));
}

Result<void> open_and_close(const std::string& address, std::vector<Migration> migrations) {
  asio::io_context io;
  const PgPool pool(
      io.get_executor(),
      {.primary = address, .statement_cache = 0, .migrations = std::move(migrations)});
  const Result<void> opened = Task(io, pool.open()).get();
  return opened ? Task(io, pool.close()).get() : opened;
}

/// Migrates each time that it is told to.
const Part instance("instance", [](const Part::Args& args, Channel& parent) {
  const Migration index(3, "", "-- no-transaction\nCREATE INDEX CONCURRENTLY i ON t(id)");
  parent.say("ready");
  while (parent.hear()) {
    const Result<void> opened = open_and_close(args.at(0), {step(1), step(2), index, step(4)});
    parent.say(opened ? "open" : opened.error().message());
  }
});

TEST_P(PgMigration, EightProcessesThatStartTogetherApplyEachStepOnce) {
  std::list<Child> instances;
  for (int i = 0; i < 8; ++i) instances.emplace_back(instance, Part::Args{address_of(via)}).hear();
  for (int round = 0; round < 3; ++round) {
    start_over();
    for (Child& child : instances) child.say("go");
    for (Child& child : instances) ASSERT_EQ(child.hear(), "open");
    ASSERT_EQ(ids(), "1,2,4");
    ASSERT_EQ(versions(), "1,2,3,4");
  }
}

std::vector<Migration> steps_to_kill() {
  return {{1, "", "BEGIN; INSERT INTO t VALUES (1); COMMIT; INSERT INTO t VALUES (11)"},
          {2, "", "INSERT INTO t VALUES (2); INSERT INTO t VALUES (22)"}};
}

const Part victim("victim", [](const Part::Args& args, Channel&) {
  sends_left = std::stoi(args.at(1));
  value(open_and_close(args.at(0), steps_to_kill()));
});

TEST_P(PgMigration, AKillAfterAnyMessageLeavesEachStepWholeOrAbsent) {
  std::set<std::string> seen;
  for (int point = 1, status = -SIGKILL; status != 0; ++point) {
    admin("DROP TABLE IF EXISTS _copool_migrations, _copool_migration_details; DELETE FROM t");
    status = Child(victim, {address_of(via), std::to_string(point)}).wait();
    ASSERT_THAT(status, ::testing::AnyOf(0, -SIGKILL));

    // The server may still be acting on the last message. Waiting for the migration lock is not
    // enough: the record is also read without it, and that read can deadlock with the DROP above.
    await_no_transactions("backend_type = 'client backend' AND pid <> pg_backend_pid()");
    const std::string rows = ids();
    if (!seen.insert(rows + (rows.empty() ? "" : " as " + versions())).second) continue;
    ASSERT_TRUE(ok(open_at(steps_to_kill())));
    ASSERT_EQ(ids(), "1,2,11,22");
  }
  EXPECT_THAT(seen, ElementsAre("", "1,11 as 1", "1,2,11,22 as 1,2"));
}

}  // namespace
}  // namespace copool::test
