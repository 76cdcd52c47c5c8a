#include "sqlite/db_test.hpp"

namespace copool::test {
namespace {

class Replacement : public DbTest {
 protected:
  void replace_writer() {
    const std::uint64_t before = pool.metrics().writer.total_destroyed;
    value(write(sql("CREATE TEMP TABLE scratch(x)")));
    ASSERT_EQ(pool.metrics().writer.total_destroyed, before + 1);
  }

  /// Every setting of the writer that a pragma can read.
  std::string settings() {
    std::string all;
    value(write([&](Connection& db) {
      for (const auto& name : db.query_all<std::string>(R"(
             SELECT name FROM pragma_pragma_list WHERE name NOT GLOB '*_list' AND name NOT IN
               ('data_version', 'incremental_vacuum', 'optimize', 'wal_checkpoint'))")) {
        const auto add = [](void* to, int count, char** row, char**) {
          *static_cast<std::string*>(to) += count > 0 && row[0] != nullptr ? row[0] : "";
          return 0;
        };
        all += '\n' + name + '=';
        sqlite3_exec(db.native_handle(), ("PRAGMA " + name).c_str(), add, &all, nullptr);
      }
    }));
    return all;
  }
};

TEST_F(Replacement, HasTheSettingsOfTheFirstConnection) {
  options.migrations = {{1, "first", "CREATE TABLE t(x)"}};
  options.on_connect = [](Connection& db, Role) {
    db.execute_script("PRAGMA recursive_triggers = ON; PRAGMA defer_foreign_keys = ON");
  };
  for (const JournalMode mode : {JournalMode::Wal, JournalMode::Delete, JournalMode::Memory}) {
    const bool memory = mode == JournalMode::Memory;
    options.journal = memory ? JournalMode::Auto : mode;
    value(try_open(memory ? ":memory:" : file));
    const std::string first = settings();
    EXPECT_THAT(first, ::testing::HasSubstr("recursive_triggers=1"));
    replace_writer();
    EXPECT_EQ(settings(), first);
  }
}

TEST_F(Replacement, CanAttachANewFileAsTheFirstCan) {
  open();
  for (const char* name : {"first.db", "second.db"}) {
    EXPECT_TRUE(ok(
        write(sql(fmt::format("ATTACH '{}' AS a; CREATE TABLE a.t(x)", (dir / name).native())))));
  }
  std::filesystem::remove(file);
  EXPECT_TRUE(fails(write(insert(1)), DbError::Acquire, "deleted or replaced"));
  EXPECT_FALSE(std::filesystem::exists(file));
}

TEST_F(Replacement, IsNotNeededAfterDeferringForeignKeys) {
  open();
  value(write(sql("CREATE TABLE parent(id PRIMARY KEY); CREATE TABLE child(p REFERENCES parent)")));
  const std::string defer = "PRAGMA defer_foreign_keys = ON;";
  const std::string child_first = "INSERT INTO child VALUES (1); REPLACE INTO parent VALUES (1);";
  const std::string deferred = defer + child_first + "DELETE FROM child; DELETE FROM parent";
  for (const bool transaction : {true, false}) {
    for (const std::string& script : {defer, deferred, defer + "SELEC"}) {
      std::ignore = write(sql(script), {.transaction = transaction});
      EXPECT_TRUE(fails(write(sql(child_first)), DbError::Sql, "FOREIGN KEY")) << script;
    }
  }
  EXPECT_TRUE(ok(write(sql(defer + child_first))));
  EXPECT_EQ(pool.metrics().writer.total_created, 1U);
}

TEST_F(Replacement, EndsATemporaryTriggerHoweverItIsSpelt) {
  open();
  for (const char* start :
       {"TRIGGER temp.x BEFORE INSERT ON main.t", "TRIGGER \"TEMP\".x BEFORE INSERT ON t",
        "TEMP TRIGGER x BEFORE INSERT ON main.t"}) {
    value(write(sql(fmt::format("CREATE {} BEGIN SELECT RAISE(IGNORE); END", start))));
    value(write(insert(1)));
  }
  EXPECT_EQ(rows(), "1,1,1");

  value(write(sql("PRAGMA temp.user_version = 5")));
  value(write([](Connection& db) { EXPECT_EQ(db.query_one<int>("PRAGMA temp.user_version"), 0); }));
}

}  // namespace
}  // namespace copool::test
