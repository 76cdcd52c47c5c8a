#include "migrations/migration_test.hpp"
#include "support/faults.hpp"

namespace copool::test {
namespace {

const Migration cascade(1, "cascade", R"(
  CREATE TABLE parent(id INTEGER PRIMARY KEY);
  CREATE TABLE child(parent REFERENCES parent ON DELETE CASCADE);
  INSERT INTO parent VALUES (1);
  INSERT INTO child VALUES (1), (1))");

TEST_F(Migrations, RebuildingAParentTableKeepsItsChildren) {
  const Migration rebuild(2, "rebuild", R"(
    CREATE TABLE new_parent(id INTEGER PRIMARY KEY, name TEXT);
    INSERT INTO new_parent(id) SELECT id FROM parent;
    DROP TABLE parent;
    ALTER TABLE new_parent RENAME TO parent)");
  ASSERT_TRUE(ok(open_at({cascade, rebuild})));
  EXPECT_EQ(ask("SELECT count(*) FROM child"), "2");
  value(write(sql("DELETE FROM parent")));  // foreign keys are on again
  EXPECT_EQ(ask("SELECT count(*) FROM child"), "0");
}

TEST_F(Migrations, AStepThatLeavesOrphansFails) {
  EXPECT_TRUE(fails(open_at({cascade, {2, "purge", "DELETE FROM parent"}}), DbError::Sql,
                    "a foreign key of child has no parent row in parent"));
  EXPECT_EQ(Outsider(file).run("SELECT id FROM parent"), "1");
}

TEST_F(Migrations, EveryWayToMakeAnOrphanFailsEvenBesideAnOldOne) {
  value(open_at({cascade}));
  Outsider(file).run(R"(
    INSERT INTO child VALUES (9); CREATE TABLE loose(x); INSERT INTO loose VALUES (5);
    CREATE TABLE pair(a, b COLLATE NOCASE, name UNIQUE, PRIMARY KEY(b, a));
    CREATE TABLE keyed(p, q, PRIMARY KEY(p, q), FOREIGN KEY(p, q) REFERENCES pair) WITHOUT ROWID;
    INSERT INTO pair VALUES (1, 'x', 'n'); INSERT INTO keyed VALUES ('X', 1))");
  const Closure cached_before_its_trigger = [](Connection& db) {
    db.execute("INSERT INTO loose VALUES (1)");
    db.execute("CREATE TRIGGER purge AFTER INSERT ON loose BEGIN DELETE FROM parent; END");
    db.execute("INSERT INTO loose VALUES (1)");
  };
  const Closure native = [](Connection& db) {
    sqlite3_exec(db.native_handle(), "DELETE FROM parent", nullptr, nullptr, nullptr);
  };
  for (const Closure& change :
       {sql("INSERT INTO child VALUES (9)"), sql("UPDATE child SET parent = 8 WHERE parent = 9"),
        sql("UPDATE parent SET id = 2"), sql("DROP TABLE parent"),
        sql("REPLACE INTO pair VALUES (2, 'y', 'n')"), sql("INSERT INTO keyed VALUES ('x', 2)"),
        sql("ALTER TABLE loose ADD p REFERENCES parent DEFAULT 7"),
        sql("ALTER TABLE parent RENAME TO p; DELETE FROM p"),
        sql("INSERT INTO child VALUES (8); ALTER TABLE main.[child] RENAME TO \"c\""),
        sql("PRAGMA legacy_alter_table = ON; ALTER TABLE parent RENAME TO p"),
        sql("CREATE TABLE n(x REFERENCES parent); INSERT INTO n SELECT x FROM loose; DROP TABLE "
            "loose; ALTER TABLE n RENAME TO loose"),
        cached_before_its_trigger, native}) {
    EXPECT_TRUE(fails(open_at({cascade, {2, "", change}}), DbError::Sql, "has no parent row"));
    ASSERT_EQ(versions(), "1");
  }
  EXPECT_TRUE(ok(open_at({cascade, {2, "", "UPDATE pair SET name = 'm'"}})));
  EXPECT_EQ(log.text(), "");
}

TEST_F(Migrations, AnOldOrphanIsLoggedAndBlocksNoStepOrRestore) {
  value(open_at({cascade}));
  Outsider(file).run("DELETE FROM child WHERE rowid = 1; INSERT INTO child VALUES (9), ('9')");
  value(await(pool.backup_to(dir / "old.db")));
  options.strict = true;
  ASSERT_TRUE(
      ok(open_at({cascade,
                  step(2),
                  {3, "parent", "INSERT INTO parent VALUES (2)"},
                  {4, "rename last", R"(
      CREATE TABLE fresh(owner INTEGER REFERENCES parent); INSERT INTO fresh SELECT parent FROM child;
      DROP TABLE child; ALTER TABLE fresh RENAME TO child)"},
                  {5, "rename first", R"(
      ALTER TABLE child RENAME TO old; CREATE TABLE child(owner REFERENCES parent);
      INSERT INTO child SELECT owner FROM old; DROP TABLE old)"},
                  {6, "rename", "DELETE FROM child WHERE 0; ALTER TABLE child RENAME TO c"}})));
  EXPECT_THAT(log.text(), HasSubstr("child has rows with no parent row in parent from before"));
  ASSERT_TRUE(ok(await(pool.replace_with_file(dir / "old.db"))));
  EXPECT_EQ(ask("SELECT group_concat(owner) FROM c"), "1,9,9");
}

TEST_F(Migrations, AKeyThatFollowsItsRenamedParentIntoADropIsReported) {
  const std::vector<Migration> steps{{1, "", std::string(family)}, {2, "rename first", R"(
      ALTER TABLE parent RENAME TO old; CREATE TABLE parent(id INTEGER PRIMARY KEY, name);
      INSERT INTO parent(id) SELECT id FROM old; DROP TABLE old)"}};
  const std::string problem = "a foreign key of child now refers to old, which does not exist";
  options.strict = true;
  EXPECT_TRUE(fails(open_at(steps), DbError::Sql, problem));
  options.strict = false;
  EXPECT_TRUE(ok(open_at(steps)));
  EXPECT_EQ(logged(problem), 1U);
}

TEST_F(Migrations, OnlyANewKeyMismatchFailsAStep) {
  const Migration tables(1, "", R"(
    CREATE TABLE child(code REFERENCES parent(code), other REFERENCES later);
    CREATE TABLE parent(code); CREATE UNIQUE INDEX codes ON parent(code))");
  options.strict = true;
  EXPECT_TRUE(fails(open_at({tables, {2, "", "DROP INDEX codes"}}), DbError::Sql, "mismatch"));
  Outsider(file).run("DROP INDEX codes");
  EXPECT_TRUE(ok(open_at({tables, step(2)})));
  EXPECT_EQ(logged("mismatch"), 1U);
}

TEST_F(Migrations, AStepReadsNoTableThatItCannotAffect) {
  options.vfs = hooked_vfs();
  value(open_at({cascade}));
  Outsider(file).run(with_numbers(200'000) + " INSERT INTO child SELECT 1 FROM n");
  value(await(pool.close()));
  const auto pages_read_by = [&](const Migration& next) {
    std::atomic<int> reads = 0;
    const VfsHook hook([&](const Io& io_call, const VfsHook::Perform& perform) {
      reads += io_call.op == Io::Op::Read ? 1 : 0;
      return perform();
    });
    options.migrations.push_back(next);
    value(try_open(file));
    value(await(pool.close()));
    return reads.load();
  };
  EXPECT_LT(pages_read_by(step(2)), 50);
  EXPECT_LT(pages_read_by({3, "function", insert(3)}), 50);
  EXPECT_LT(pages_read_by({4, "column", "ALTER TABLE child ADD p REFERENCES parent"}), 50);
  EXPECT_GT(pages_read_by({5, "related", "DELETE FROM parent WHERE id = 2"}), 300);
}

}  // namespace
}  // namespace copool::test
