#include "values/both_test.hpp"

namespace copool::test {
namespace {

class PostgresOnly : public BothTest {
 protected:
  Result<void> run(const std::function<void(PgConnection&)>& closure) {
    return await(postgres->try_write(closure));
  }
};

TEST_P(PostgresOnly, CastsSlicesAndDollarQuotesAreNotNames) {
  using Row = std::tuple<int, std::vector<int>, std::vector<int>, std::string, std::string>;
  EXPECT_EQ(one<Row>(R"(SELECT :n::int, a[1:n], a[:n : :n], $q$:n$q$, E'\':n' /* /* */ :x */
                        FROM (SELECT ARRAY[7, :n, 9] AS a, 1 AS n) t)",
                     named("n", 2)),
            Row(2, {7}, {2}, ":n", "':n"));
  // Without named arguments, a colon is the server's.
  EXPECT_THAT(one<std::vector<int>>(
                  "SELECT a[:n] FROM (SELECT ARRAY[7, 8] a, 1 n) t WHERE n IN ($1)", list({1})),
              ElementsAre(7));
}

TEST_P(PostgresOnly, AnArrayThatDoesNotFitNamesItsElement) {
  using Ints = std::vector<int>;
  EXPECT_THAT(one<Ints>("SELECT '[0:1]={7,8}'::int[]"), ElementsAre(7, 8));
  EXPECT_THAT(one<SqlRow>("SELECT ARRAY[7] AS a").get<Ints>("a"), ElementsAre(7));
  EXPECT_EQ(one<std::string>("SELECT ARRAY[1, 2]"), "{1,2}");
  EXPECT_THAT(error_reading<Ints>("SELECT ARRAY[1, NULL] AS a"),
              HasSubstr("element 2 of column 1 (\"a\") is NULL"));
  EXPECT_THAT(error_reading<Ints>("SELECT ARRAY['1']"), HasSubstr("holds text"));
  EXPECT_THAT(error_reading<std::vector<std::string>>("SELECT ARRAY[['a']]"),
              HasSubstr("holds an array, but text"));
  for (const char* sql : {"SELECT '{}'::jsonb", "SELECT '{1}'::text", "SELECT 1"}) {
    EXPECT_THAT(error_reading<Ints>(sql), HasSubstr("but an array was asked for"));
  }
  EXPECT_THAT(error_reading<int>("SELECT $1::text[]", std::vector{std::string("a\0b", 3)}),
              HasSubstr("has an item that is text with a NUL"));
}

TEST_P(PostgresOnly, AnErrorNeverHoldsAnItem) {
  script(R"(CREATE FUNCTION refuse(a text[]) RETURNS int LANGUAGE plpgsql AS
            $$ BEGIN RAISE 'bad %', a[2]; END $$)");
  const std::vector<std::string> secrets{"x", "hunter2"};
  EXPECT_THAT(error_reading<int>("SELECT refuse($1)", secrets), HasSubstr("bad $1"));
  EXPECT_THAT(error_reading<int>("SELECT 1 WHERE 1 IN ($1)", list({"hunter2"})),
              Not(HasSubstr("hunter2")));
}

TEST_P(PostgresOnly, StrictMakesTimesReadableInAnyDateStyle) {
  script("ALTER DATABASE postgres SET DateStyle = 'SQL, DMY'");
  const std::string_view sql = "SELECT DATE '2026-02-01'";
  open(/*strict=*/true);
  EXPECT_EQ(one<std::chrono::year_month_day>(sql), std::chrono::year(2026) / 2 / 1);
  open(/*strict=*/false);
  EXPECT_EQ(one<std::string>(sql), "01/02/2026");
  EXPECT_THAT(error_reading<std::chrono::year_month_day>(sql), HasSubstr("not an ISO 8601"));
  script("ALTER DATABASE postgres RESET DateStyle");
}

TEST_P(PostgresOnly, ADeadlockOrASerializationFailureHasItsCause) {
  for (const char* state : {"40001", "40P01"}) {
    const Result<void> result = run([&](PgConnection& db) {
      db.execute(fmt::format("DO $$ BEGIN RAISE SQLSTATE '{}'; END $$", state));
    });
    ASSERT_TRUE(fails(result, DbError::Sql));
    EXPECT_EQ(result.error().cause(), DbError::Cause::Serialization);
  }
}

TEST_P(PostgresOnly, ExecuteManyFollowsATypeThatChangesBetweenRows) {
  script("CREATE TABLE t(n numeric, data bytea)");
  using Row = std::tuple<std::optional<std::uint64_t>, std::optional<Blob>>;
  const std::vector<Row> rows{{}, {}, {1, Blob(1)}, {UINT64_MAX, {}}, {}, {2, Blob(2)}};
  value(run([&](PgConnection& db) { db.execute_many("INSERT INTO t VALUES ($1, $2)", rows); }));
  EXPECT_EQ(one<std::string>("SELECT sum(n) || ' ' || sum(length(data)) FROM t"),
            "18446744073709551618 3");
}

TEST_P(PostgresOnly, ExecuteManyReportsALostConnection) {
  const std::vector<int> rows{0, 0, 1, 0};
  EXPECT_TRUE(fails(run([&](PgConnection& db) {
                      db.execute_many("SELECT pg_terminate_backend(pg_backend_pid()) WHERE $1 = 1",
                                      rows);
                    }),
                    DbError::Sql, "the connection was lost"));
  EXPECT_EQ(one<int>("SELECT 1"), 1);
}

TEST_P(PostgresOnly, CopyInRefusesAValueThatCannotBeBound) {
  script("CREATE TABLE t(day date)");
  const std::array days{std::chrono::year(2026) / 2 / 28, std::chrono::year(2026) / 2 / 30};
  EXPECT_TRUE(fails(run([&](PgConnection& db) { db.copy_in("t", {"day"}, days); }), DbError::Sql,
                    "field 1 of row 2 is a date that does not exist"));
  EXPECT_EQ(count("t"), 0);
}

RUN_ON(PostgresOnly, "Postgres");

}  // namespace
}  // namespace copool::test
