#include "snapshot/snapshot_test.hpp"

namespace copool::test {
namespace {

/// The files in format-1 were written by release 0.1.0. Never write them again.
class Format1 : public SnapshotTest {
 protected:
  Format1() {
    fs::copy(FORMAT_1, dir.path(), fs::copy_options::recursive);
    options.migrations = {{1, "make t", "CREATE TABLE t(x); INSERT INTO t VALUES (1)"},
                          {2, "add a row", "INSERT INTO t VALUES (2)"}};
    value(try_open(file));
  }

  /// Without the one table that format 2 adds.
  static std::string schema_of(const fs::path& database) {
    return Outsider(database).run(
        "PRAGMA user_version; SELECT s.name, c.* FROM sqlite_schema s, pragma_table_info(s.name) c "
        "WHERE s.name <> '_copool_migration_details' ORDER BY s.name, c.cid");
  }
};

TEST_F(Format1, TheMigrationRecordIsUnderstood) {
  EXPECT_EQ(rows(), "1,2,100");
  options.migrations.emplace_back(3, "later", insert(3));
  value(try_open(file));
  EXPECT_EQ(rows(), "1,2,100,3");
}

TEST_F(Format1, TheIndexAndTheSnapshotsAreUnderstood) {
  const std::string before = read_file(index());
  open_store();
  EXPECT_TRUE(read_file(index()) == before);  // every row agreed with its file
  expect_agreement();                         // and the removed snapshot is cleared
  const std::vector<SnapshotInfo> all = list();
  ASSERT_EQ(labels(), "après l'import,first");
  EXPECT_EQ(all.back().id, "20261220T011451Z-45b025a4");
  EXPECT_EQ(all.back().created_at.time_since_epoch(), 1797729291245215us);
  fs::remove(index());
  EXPECT_EQ(list(), all);

  ASSERT_TRUE(ok(await(store.restore(all.back().id))));  // taken before migration 2
  EXPECT_EQ(rows(), "1,2");
  ASSERT_TRUE(ok(await(store.restore(all.front().id))));
  EXPECT_EQ(rows(), "1,2,100");
}

TEST_F(Format1, IsStillWhatIsWritten) {
  open_store();
  const std::string old_snapshot = schema_of(list().front().path);
  const std::string old_index = schema_of(index());
  value(await(pool.reset_to_empty()));
  fs::remove(index());
  EXPECT_EQ(schema_of(create("new").path), old_snapshot);
  EXPECT_EQ(schema_of(index()), old_index);
}

TEST_F(Format1, ANewerSnapshotIsRefusedAndLeftAlone) {
  open_store();
  const SnapshotInfo newer = list().back();
  Outsider(newer.path)
      .run(
          "UPDATE _checkpoint_meta SET format_version = 2; ALTER TABLE _checkpoint_meta DROP "
          "label");
  EXPECT_TRUE(fails(await(store.restore(newer.id)), DbError::Other, "format 2, which is newer"));
  EXPECT_THAT(reconcile().skipped, ElementsAre(HasSubstr("format 2")));
  EXPECT_EQ(value(await(store.prune(0))), 1);
  EXPECT_TRUE(fs::exists(newer.path));
}

TEST_F(Format1, ANewerIndexIsRefusedAndLeftAlone) {
  Outsider(index()).run("PRAGMA user_version = 2; CREATE TABLE more(x)");
  const std::string before = read_file(index());
  EXPECT_TRUE(fails(await(SnapshotStore(pool, folder).open()), DbError::Other, "format 2"));
  EXPECT_TRUE(read_file(index()) == before);
}

/// A database as some other program made it.
struct Found {
  const char* test_name;
  const char* file_name;
  const char* pragmas;
};

class DatabaseAsFound : public SnapshotTest, public ::testing::WithParamInterface<Found> {
 protected:
  /// Virtual tables keep their data in tables of their own. Not every SQLite has these two.
  const bool has_modules = sqlite3_compileoption_used("ENABLE_FTS5") != 0 &&
                           sqlite3_compileoption_used("ENABLE_RTREE") != 0;

  const std::string content =
      fmt::format(R"(;
    CREATE TABLE t(x); INSERT INTO t VALUES ('naïve 東京 🙂');
    CREATE TABLE wide(k PRIMARY KEY, b) WITHOUT ROWID; INSERT INTO wide VALUES (1, zeroblob(70000));
    CREATE {}(body); INSERT INTO words VALUES ('red fox'), ('owl');
    CREATE {}(id, low, high); INSERT INTO boxes VALUES (7, 1, 5);
    CREATE TABLE gone(b); INSERT INTO gone VALUES (zeroblob(70000)); DROP TABLE gone;
    PRAGMA user_version = 12; PRAGMA application_id = 34)",
                  has_modules ? "VIRTUAL TABLE words USING fts5" : "TABLE words",
                  has_modules ? "VIRTUAL TABLE boxes USING rtree" : "TABLE boxes");

  const std::string fingerprint =
      fmt::format(R"(
    SELECT group_concat(v) FROM (
      SELECT x AS v FROM t UNION ALL SELECT length(b) FROM wide
      UNION ALL SELECT body FROM {} UNION ALL SELECT id FROM boxes WHERE low < 2
      UNION ALL SELECT * FROM pragma_encoding UNION ALL SELECT * FROM pragma_page_size
      UNION ALL SELECT * FROM pragma_auto_vacuum UNION ALL SELECT * FROM pragma_user_version
      UNION ALL SELECT * FROM pragma_application_id))",
                  has_modules ? "words('fox')" : "words WHERE body LIKE '%fox'");

  /// Checks what a restore gave, and then spoils it for the next.
  void expect_restored(const Result<void>& restored, const std::string& expected) {
    ASSERT_TRUE(ok(restored));
    EXPECT_EQ(ask(fingerprint), expected);
    EXPECT_TRUE(ok(await(pool.check_integrity())));
    EXPECT_TRUE(ok(write(sql("DELETE FROM t; DELETE FROM words; DELETE FROM boxes"))));
  }
};

INSTANTIATE_TEST_SUITE_P(
    Each, DatabaseAsFound,
    ::testing::Values(Found{"Utf16le", "data.sqlite3", "PRAGMA encoding = 'UTF-16le'"},
                      Found{"Utf16beInWal", "data.db3",
                            "PRAGMA encoding = 'UTF-16be'; PRAGMA journal_mode = WAL"},
                      Found{"Pages512", "History", "PRAGMA page_size = 512"},
                      Found{"Pages1024InWal", "map.mbtiles",
                            "PRAGMA page_size = 1024; PRAGMA journal_mode = WAL"},
                      Found{"Pages65536", ".hidden", "PRAGMA page_size = 65536"},
                      Found{"Pages65536InWal", "a b.c.d",
                            "PRAGMA page_size = 65536; PRAGMA journal_mode = WAL"},
                      Found{"AutoVacuum", "data.txt", "PRAGMA auto_vacuum = FULL"},
                      Found{"IncrementalVacuum", "é?x=%20#", "PRAGMA auto_vacuum = INCREMENTAL"},
                      Found{"PersistentJournal", "data.gpkg", "PRAGMA journal_mode = PERSIST"},
                      Found{"TruncatedJournal", "DATA.DB", "PRAGMA journal_mode = TRUNCATE"}),
    [](const auto& each) { return each.param.test_name; });

TEST_P(DatabaseAsFound, OpensBacksUpAndRestoresAlike) {
  const auto make = [&](const fs::path& home) {
    fs::create_directory(home);
    Outsider made(home / GetParam().file_name);
    made.run(std::string("PRAGMA synchronous = OFF;") + GetParam().pragmas + content);
    return std::pair(home / GetParam().file_name, made.run(fingerprint));
  };
  const auto [original, expected] = make(dir / "original");
  ASSERT_THAT(expected, HasSubstr("naïve 東京 🙂,70000,red fox,7,"));

  for (const std::string kind : {"wal", "delete", "no_lock"}) {
    SCOPED_TRACE(kind);
    options.journal = kind == "wal" ? JournalMode::Wal : JournalMode::Delete;
    options.no_lock = kind == "no_lock";
    value(try_open(make(dir / kind).first));
    open_store();
    const SnapshotInfo snapshot = create("é " + kind);
    EXPECT_EQ(reconcile().refreshed, 0);
    expect_restored(await(pool.backup_to(dir / "copy")), expected);
    expect_restored(await(pool.replace_with_file(dir / "copy")), expected);
    expect_restored(await(store.restore(snapshot.id)), expected);
    value(await(pool.reset_to_empty()));  // which has the default page size and encoding
    expect_restored(await(pool.replace_with_file(original)), expected);
    value(await(pool.reopen(":memory:")));
    expect_restored(await(pool.replace_with_file(original)), expected);
  }
}

}  // namespace
}  // namespace copool::test
