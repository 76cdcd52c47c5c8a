#include "values/both_test.hpp"

#include <cstdlib>

namespace copool::test {

void BothTest::open(bool strict) {
  if (on_sqlite()) {
    DbPoolOptions options{.readers = 1, .logger = log.logger()};
    options.strict = strict;
    sqlite.emplace(io.get_executor(), std::move(options));
    value(await(sqlite->open(dir / fmt::format("{}.db", ++files_))));
    return;
  }
#ifdef COPOOL_WITH_POSTGRES
  const bool direct = GetParam() == "Postgres";
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing sets any
  const char* address = std::getenv(direct ? "COPOOL_PG_PRIMARY" : "COPOOL_PG_TRANSACTION_POOLER");
  if (address == nullptr) throw std::runtime_error("Run this under test/postgres/cluster.sh run");
  PgPoolOptions options{.primary = address, .max_size = 1, .logger = log.logger()};
  options.strict = strict;
  if (!direct) options.statement_cache = 0;
  // Far from UTC, and with offsets that are not whole hours.
  options.settings = {{"TimeZone", "America/St_Johns"}};
  postgres.emplace(io.get_executor(), std::move(options));
  value(await(postgres->open()));
  script("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
#endif
}

Result<void> BothTest::try_write(const AnyClosure& closure, CallOptions options) {
#ifdef COPOOL_WITH_POSTGRES
  if (postgres) return await(postgres->try_write(closure.postgres, options));
#endif
  return await(sqlite.value().try_write(closure.sqlite, options));
}

Result<void> BothTest::try_read(const AnyClosure& closure) {
#ifdef COPOOL_WITH_POSTGRES
  if (postgres) return await(postgres->try_read(closure.postgres));
#endif
  return await(sqlite.value().try_read(closure.sqlite));
}

void BothTest::script(std::string_view sql) {
  write([&](auto& db) { db.execute_script(sql); });
}

int BothTest::count(std::string_view table) {
  return one<int>(fmt::format("SELECT count(*) FROM {}", table));
}

std::string BothTest::error_of(const AnyClosure& closure) {
  const Result<void> result = try_write(closure);
  EXPECT_TRUE(fails(result, DbError::Sql));
  return result ? "it succeeded" : result.error().message();
}

}  // namespace copool::test
