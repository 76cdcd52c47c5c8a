#include "sqlite/connection/mistakes/mistake_test.hpp"

namespace copool::test {
namespace {

class Pragmas : public MistakeTest {
 protected:
  void on_connect(std::string_view script) {
    options.on_connect = [run = sql(script)](Connection& db, Role) { run(db); };
  }
  std::string current(std::string_view pragma) {
    return ask(fmt::format("SELECT * FROM pragma_{}", pragma));
  }
};
WITH_AND_WITHOUT_STRICT(Pragmas);

TEST_P(Pragmas, TheFormatFromOnConnectTakesEffectAndReadsWork) {
  on_connect(R"(
    PRAGMA page_size = 8192; PRAGMA encoding = 'UTF-16le'; PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA user_version = 4; PRAGMA application_id = 0x1234; PRAGMA incremental_vacuum;
    PRAGMA optimize = 0x10002; PRAGMA wal_checkpoint)");
  const auto format = [&] {
    return fmt::format("{} {} {} {}", current("page_size"), current("encoding"),
                       current("auto_vacuum"), current("application_id"));
  };
  for (const std::filesystem::path& path : {file, std::filesystem::path(":memory:")}) {
    value(try_open(path));
    EXPECT_EQ(format(), "8192 UTF-16le 2 4660") << path;
    value(await(pool.reset_to_empty()));
    EXPECT_EQ(format(), "8192 UTF-16le 2 4660") << path;
  }
  EXPECT_EQ(log.text(), "");
}

TEST_P(Pragmas, OnAnExistingFileOnConnectWarnsAndVacuumAppliesIt) {
  open();
  on_connect("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA encoding = 'UTF-16'");
  open();
  EXPECT_EQ(current("auto_vacuum"), "0");
  EXPECT_EQ(logged("app.db: on_connect: PRAGMA auto_vacuum = INCREMENTAL has no effect"), 1);
  EXPECT_EQ(logged("on_connect: PRAGMA encoding = UTF-16 has no effect"), 1);
  value(write(sql("PRAGMA auto_vacuum = INCREMENTAL; VACUUM"), {.transaction = false}));
  EXPECT_EQ(Outsider(file).run("PRAGMA auto_vacuum"), "2");
}

TEST_P(Pragmas, AFormatThatComesTooLateIsReported) {
  options.migrations = {{1, "first", "PRAGMA auto_vacuum = FULL; CREATE TABLE t(x)"}};
  EXPECT_TRUE(reported(try_open(file), "auto_vacuum = FULL has no effect"));
  options.migrations.clear();
  open();
  EXPECT_TRUE(reported(write(sql("PRAGMA page_size = 8192; VACUUM"), {.transaction = false}),
                       "in DELETE mode"));

  const Closure copy = [&](Connection& db) {
    db.execute("PRAGMA page_size = 1024");
    db.execute("VACUUM INTO ?", (dir / "copy").native());
  };
  value(write(copy, {.transaction = false}));
  EXPECT_EQ(Outsider(dir / "copy").run("PRAGMA page_size"), "1024");
  EXPECT_EQ(logged("1024"), 0);
}

TEST_P(Pragmas, AMisspeltNameIsReportedWhereverItIs) {
  on_connect("PRAGMA foriegn_keys = ON");
  EXPECT_TRUE(reported(try_open(file), "PRAGMA foriegn_keys does not exist"));
  options.on_connect = nullptr;
  options.migrations = {{1, "first", "PRAGMA user_verison = 1"}};
  EXPECT_TRUE(reported(try_open(file), "PRAGMA user_verison does not exist"));
  options.migrations.clear();
  open();
  EXPECT_TRUE(reported(read(sql("PRAGMA integrity_chek")), "PRAGMA integrity_chek does not exist"));
  const Closure native = [](Connection& db) {
    sqlite3_exec(db.native_handle(), "PRAGMA optimise", nullptr, nullptr, nullptr);
  };
  EXPECT_TRUE(reported(write(native), "PRAGMA optimise does not exist"));
}

TEST_P(Pragmas, AValueThatSqliteMisreadsIsReported) {
  open();
  for (const std::string_view setting :
       {"temp_store = MEMROY", "recursive_triggers = enabled", "user_version = 20260131090500",
        "application_id = 0xDEADBEEF", "cache_size = '64MB'", "mmap_size = 1e9", "page_size = 1000",
        "auto_vacuum = ON", "wal_checkpoint = TRUNCAET", "page_count = 5", "foreign_keys = of"}) {
    const std::string name(setting.substr(0, setting.find(' ')));
    EXPECT_TRUE(reported(write(sql(fmt::format("PRAGMA {}", setting)), {.transaction = false}),
                         "PRAGMA " + name + " takes "));
  }
  EXPECT_EQ(await(pool.try_write(
                [](Connection& db) { return db.query_one<bool>("PRAGMA foreign_keys"); })),
            true);
}

TEST_P(Pragmas, OrdinaryUseSaysNothing) {
  on_connect(R"(
    PRAGMA temp_store = memory; PRAGMA cache_size = -64000; PRAGMA mmap_size = 30000000000;
    PRAGMA foreign_keys = 'on'; PRAGMA secure_delete = FAST; PRAGMA trusted_schema = false;
    PRAGMA cache_spill = 5000; PRAGMA page_size = 4096; PRAGMA encoding = utf8;
    PRAGMA count_changes = 0; PRAGMA journal_size_limit = +1000000)");
  open();
  value(write(sql("PRAGMA user_version = -1; PRAGMA analysis_limit = 400; PRAGMA optimize")));
  value(write(sql("PRAGMA foreign_keys = ON")));
  value(write(sql("PRAGMA wal_checkpoint(truncate)"), {.transaction = false}));
  value(read(sql("PRAGMA case_sensitive_like = 1; SELECT * FROM pragma_table_info('t')")));
  EXPECT_EQ(log.text(), "");
}

TEST_P(Pragmas, ASettingThatEndsBeforeItIsUsedIsLogged) {
  open();
  value(write(sql("PRAGMA cache_size = -64000")));
  EXPECT_EQ(logged("PRAGMA cache_size lasts only until the end of this call"), 1);
  value(write(sql("PRAGMA incremental_vacuum")));
  EXPECT_EQ(logged("auto_vacuum is NONE"), 1);

  on_connect("PRAGMA defer_foreign_keys = ON");
  EXPECT_TRUE(reported(try_open(file), "ends with the next transaction"));
  on_connect("BEGIN; PRAGMA foreign_keys = OFF; COMMIT");
  EXPECT_TRUE(reported(try_open(file), "inside a transaction"));
}

TEST_P(Pragmas, SettingsOfAnAttachedDatabaseThatDoNotHoldAreLogged) {
  on_connect("ATTACH ':memory:' AS a; PRAGMA a.journal_mode = WAL; PRAGMA a.synchronous = OFF");
  open();
  EXPECT_EQ(logged("PRAGMA journal_mode = WAL has no effect"), 1);
  EXPECT_EQ(logged("PRAGMA synchronous is overridden"), 1);
}

}  // namespace
}  // namespace copool::test
