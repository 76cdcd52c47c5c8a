#pragma once

// The tests of this folder run the same SQL text on SQLite and on PostgreSQL.

#include "support/fixture.hpp"

#include <copool/sqlite/db_pool.hpp>
#ifdef COPOOL_WITH_POSTGRES
#include <copool/postgres.hpp>
#endif

namespace copool::test {

using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

/// A closure for either database.
struct AnyClosure {
  template <class F>
  AnyClosure(const F& f) : sqlite(f) {
#ifdef COPOOL_WITH_POSTGRES
    postgres = f;
#endif
  }

  std::function<void(Connection&)> sqlite;
#ifdef COPOOL_WITH_POSTGRES
  std::function<void(PgConnection&)> postgres;
#endif
};

/// A strict pool with one connection, on an empty database of the kind that the parameter names.
class BothTest : public LoopTest, public ::testing::WithParamInterface<std::string_view> {
 protected:
  BothTest() { open(/*strict=*/true); }

  /// Replaces the pool and the database.
  void open(bool strict);
  bool on_sqlite() const { return GetParam() == "Sqlite"; }

  Result<void> try_write(const AnyClosure& closure, CallOptions options = {});
  Result<void> try_read(const AnyClosure& closure);
  /// These throw if the call fails.
  void write(const AnyClosure& closure) { value(try_write(closure)); }
  void read(const AnyClosure& closure) { value(try_read(closure)); }
  void script(std::string_view sql);
  int count(std::string_view table);

  /// The message of the `Sql` error that a write must fail with.
  std::string error_of(const AnyClosure& closure);
  template <class T, class... Args>
  std::string error_reading(std::string_view sql, const Args&... args) {
    return error_of([&](auto& db) { db.template query_all<T>(sql, args...); });
  }
  template <class T, class... Args>
  auto all(std::string_view sql, const Args&... args) {
    std::vector<detail::RowOf<T>> rows;
    read([&](auto& db) { rows = db.template query_all<T>(sql, args...); });
    return rows;
  }
  template <class T, class... Args>
  detail::RowOf<T> one(std::string_view sql, const Args&... args) {
    return all<T>(sql, args...).at(0);
  }
  template <class... Args>
  std::int64_t execute(std::string_view sql, const Args&... args) {
    std::int64_t changed = 0;
    write([&](auto& db) { changed = db.execute(sql, args...); });
    return changed;
  }

  std::optional<DbPool> sqlite;
#ifdef COPOOL_WITH_POSTGRES
  std::optional<PgPool> postgres;
#endif

 private:
  int files_ = 0;
};

#define RUN_ON(Suite, ...)                                            \
  INSTANTIATE_TEST_SUITE_P(On, Suite, ::testing::Values(__VA_ARGS__), \
                           [](const auto& each) { return std::string(each.param); })
#define RUN_ON_BOTH(Suite) RUN_ON(Suite, "Sqlite", "Postgres", "PostgresBehindAPooler")

}  // namespace copool::test
