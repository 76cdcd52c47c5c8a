#include "values/both_test.hpp"

#include <copool/values/json.hpp>
#include <copool/values/uuid.hpp>

namespace copool::test {
namespace {

struct Even {
  int number;
};

}  // namespace
}  // namespace copool::test

template <>
struct copool::ValueTraits<copool::test::Even> {
  using Stored = int;
  static int to_sql(test::Even even) { return even.number; }
  static test::Even from_sql(int number) {
    if (number % 2 != 0) throw std::domain_error("odd");
    return {number};
  }
};

namespace copool::test {
namespace {

using namespace std::chrono;
using boost::uuids::uuid;
using Values = BothTest;

enum class Grade : char { Good = 'A' };
enum class Small : std::uint8_t {};

constexpr sys_seconds morning = sys_days(2026y / 1 / 31) + 9h + 5min;

static_assert(detail::calls_from_sql<Even>);
static_assert(detail::calls_from_sql<std::tuple<int, std::vector<std::optional<Even>>>>);
static_assert(!detail::calls_from_sql<std::tuple<Grade, sys_seconds, uuid, std::vector<int>>>);
static_assert(!detail::calls_from_sql<SqlRow>);

TEST_P(Values, AnEnumIsItsUnderlyingInteger) {
  EXPECT_EQ(one<int>("SELECT $1", Grade::Good), 65);
  EXPECT_EQ(one<Grade>("SELECT 65"), Grade::Good);
  EXPECT_THAT(error_reading<Small>("SELECT 256 AS size"),
              AllOf(HasSubstr("\"size\""), HasSubstr("0 to 255")));
}

TEST_P(Values, ATimeIsReadFromEachDocumentedForm) {
  for (const char* text :
       {"2026-01-31 09:05", "2026-01-31T09:05:00", "2026-01-31 09:05:00.000", "2026-01-31T09:05Z",
        "2026-01-31 10:35:00+01:30", "2026-01-30 23:05:00 -10:00", "2026-01-31 09:05:00.999"}) {
    EXPECT_EQ(one<sys_seconds>("SELECT CAST($1 AS text)", text), morning) << text;
  }
  EXPECT_EQ(one<sys_seconds>("SELECT '2026-01-31'"), floor<days>(morning));
  EXPECT_EQ(one<sys_time<nanoseconds>>("SELECT '2026-01-31 09:05:00.0000000019'"), morning + 1ns);
  EXPECT_EQ(one<sys_seconds>("SELECT '1969-12-31 23:59:59.5'"), sys_seconds(-1s));
}

TEST_P(Values, ATimeComparesWithTheDatabasesOwn) {
  script("CREATE TABLE t(at timestamptz DEFAULT CURRENT_TIMESTAMP); INSERT INTO t DEFAULT VALUES");
  const auto now = system_clock::now();
  EXPECT_EQ(one<int>("SELECT count(*) FROM t WHERE at BETWEEN $1 AND $2", now - 5min, now + 5min),
            1);
  EXPECT_LT(abs(one<system_clock::time_point>("SELECT at FROM t") - now), 5min);
}

TEST_P(Values, TheSessionsTimeZoneMakesNoDifference) {
  script("CREATE TABLE t(zoned timestamptz, plain timestamp, day date, midnight timestamptz)");
  const sys_days day = floor<days>(morning);
  execute("INSERT INTO t VALUES ($1, $2, $3, $4)", morning, morning, day, day);
  using Row = std::tuple<sys_seconds, sys_seconds, year_month_day, sys_seconds>;
  EXPECT_EQ(one<Row>("SELECT * FROM t"), Row(morning, morning, 2026y / 1 / 31, day));
  using Texts = std::tuple<std::string, std::string>;
  EXPECT_EQ(one<Texts>("SELECT plain, day FROM t"), Texts("2026-01-31 09:05:00", "2026-01-31"));
}

TEST_P(Values, ABadTimeIsAnErrorThatNamesItsColumnAndNotItsValue) {
  for (const auto& [text, problem] : {std::pair("2026-02-30", "date that does not exist"),
                                      {"2026-13-01 10:00", "date that does not exist"},
                                      {"2026-01-31 24:01", "time of day"},
                                      {"2026-01-31 10:00+25:00", "offset"},
                                      {"01/02/2026", "not an ISO 8601"},
                                      {"2026-01-31 10:00 CET", "not an ISO 8601"},
                                      {"10:15", "not an ISO 8601"},
                                      {"infinity", "not an ISO 8601"},
                                      {"1769850300", "seconds, milliseconds or a Julian day"},
                                      {"1500-01-01", "outside the range"}}) {
    EXPECT_THAT(error_reading<sys_time<nanoseconds>>("SELECT CAST($1 AS text) AS due", text),
                AllOf(HasSubstr("column 1 (\"due\")"), HasSubstr(problem), HasSubstr("SELECT CAST"),
                      Not(HasSubstr(text))));
  }
  EXPECT_THAT(error_reading<sys_seconds>("SELECT 1769850300"), HasSubstr("Julian day"));
  EXPECT_THAT(error_reading<sys_days>("SELECT 2461071.5"), HasSubstr("Julian day"));
  EXPECT_THAT(error_reading<sys_days>("SELECT '2026-01-31 09:05'"), HasSubstr("is a date"));
  EXPECT_THAT(error_reading<sys_days>("SELECT NULL"), HasSubstr("is NULL"));
}

TEST_P(Values, ABadTimeIsRefusedAsAParameter) {
  EXPECT_THAT(error_reading<int>("SELECT $1, $2", 1, 2026y / 2 / 30),
              HasSubstr("parameter 2 is a date that does not exist (in \"SELECT $1, $2\")"));
  EXPECT_THAT(error_reading<int>("SELECT :at", named("at", sys_seconds::max())),
              HasSubstr("parameter \"at\" is a time outside the years 1 to 9999"));
  EXPECT_THAT(error_reading<int>("SELECT 1 WHERE 1 IN ($1)", list({2026y / 2 / 30})),
              HasSubstr("has an item that is a date that does not exist"));
}

TEST_P(Values, AUuidIsLowerCaseText) {
  const auto id = one<uuid>("SELECT '0123ABCD-89ab-CDEF-0123-456789abcdef'");
  EXPECT_EQ(one<std::string>("SELECT $1", id), "0123abcd-89ab-cdef-0123-456789abcdef");
  EXPECT_EQ(one<uuid>("SELECT $1", std::as_bytes(std::span(id.begin(), id.end()))), id);

  for (const char* text :
       {"", "0123abcd", "0123abcd-89ab-cdef-0123-456789abcdeg",
        "0123abcd-89ab-cdef-0123-456789abcdef0", "0123abcd-89ab-cdef-0123456789abcdef"}) {
    EXPECT_THAT(error_reading<uuid>("SELECT $1 AS id", text),
                HasSubstr("(\"id\") holds text that is not a UUID"));
  }
  EXPECT_THAT(error_reading<uuid>("SELECT $1", Blob(15)), HasSubstr("a blob of 15 byte(s)"));
  EXPECT_THAT(error_reading<uuid>("SELECT 7"), HasSubstr("where a UUID is wanted"));
}

TEST_P(Values, JsonIsUsableInSql) {
  namespace json = boost::json;
  script("CREATE TABLE t(doc jsonb)");
  execute("INSERT INTO t VALUES ($1)", json::value{{"name", "Ada"}});
  EXPECT_EQ(one<std::string>("SELECT doc ->> 'name' FROM t"), "Ada");

  json::value deep = 1;
  for (int depth = 0; depth < 100; ++depth) deep = json::array(1, deep);
  EXPECT_EQ(one<json::value>("SELECT $1", deep), deep);
  EXPECT_THAT(error_reading<json::value>("SELECT '{\"a\":' AS doc"),
              HasSubstr("(\"doc\") holds text that is not JSON"));
  EXPECT_THAT(error_reading<int>("SELECT $1", json::value{1.0, std::nan("")}),
              HasSubstr("parameter 1 holds NaN"));
}

TEST_P(Values, AByteArrayNeedsABlobOfItsSize) {
  using Key = std::array<std::byte, 4>;
  EXPECT_THAT(error_reading<Key>("SELECT $1", Blob(5)),
              HasSubstr("a blob of 5 byte(s), but the type asked for has 4"));
}

TEST_P(Values, AThrowFromAUsersConversionNamesTheColumnAndWritesNothing) {
  script("CREATE TABLE t(n int)");
  const std::string_view insert = "INSERT INTO t VALUES (3) RETURNING n";
  const Result<void> result = try_write([&](auto& db) { db.template query_one<Even>(insert); });
  ASSERT_TRUE(fails(result, DbError::Interact, "odd"));
  EXPECT_THAT(result.error().message(), AllOf(HasSubstr("column 1 (\"n\")"), HasSubstr(insert)));
  EXPECT_THROW(std::rethrow_exception(result.error().exception()), std::domain_error);
  EXPECT_EQ(count("t"), 0);

  // The closure can still catch it by its own type, and a later exception is not blamed on it.
  const Result<void> later = try_write([&](auto& db) {
    EXPECT_THROW(db.template query_one<Even>("SELECT 1"), std::domain_error);
    throw std::domain_error("another");
  });
  EXPECT_EQ(later.error().message(), "the closure threw: another");
}

TEST_P(Values, AValueThatDoesNotConvertWritesNothing) {
  script("CREATE TABLE t(day text)");
  EXPECT_THAT(error_reading<sys_days>("INSERT INTO t VALUES ('2026-02-30') RETURNING day"),
              HasSubstr("does not exist"));
  EXPECT_EQ(count("t"), 0);
}

RUN_ON_BOTH(Values);

}  // namespace
}  // namespace copool::test
