#pragma once

#include "sqlite/db_test.hpp"

namespace copool::test {

namespace fs = std::filesystem;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

/// A `DbTest` with other files to restore from, and ways to damage them.
class StorageTest : public DbTest {
 protected:
  /// About 3 MB, which a copy takes in several steps.
  static constexpr std::string_view ballast = R"(
    CREATE TABLE ballast(b);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000)
    INSERT INTO ballast SELECT randomblob(3000) FROM n)";

  /// Opens the pool on a database whose `t` holds `x`.
  void open_with(int x) {
    open();
    value(write(insert(x)));
  }

  /// Makes another database, whose `t` holds `x`.
  fs::path make_database(const fs::path& name, int x) {
    Outsider(dir / name).run(fmt::format("CREATE TABLE t(x); INSERT INTO t VALUES ({})", x));
    return dir / name;
  }

  /// Overwrites the second page, which is that of `t`, in a file that nobody has open.
  static void damage(const fs::path& database) {
    write_file(database, read_file(database).replace(4096, 4096, 4096, 'x'));
  }

  static fs::path beside(fs::path database, std::string_view suffix) { return database += suffix; }
};

}  // namespace copool::test
