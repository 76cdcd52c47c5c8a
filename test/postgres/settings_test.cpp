#include "postgres/pg_fixture.hpp"

namespace copool::test {
namespace {

class PgSettings : public PgEveryWayTest {
 protected:
  /// Checks an expression in every kind of call, each after one that commits a change of settings.
  void expect_always(const std::string& expression, const std::string& expected) {
    const Closure check = [&](PgConnection& db) {
      EXPECT_EQ(db.query_one<std::string>("SELECT (" + expression + ")::text"), expected);
      db.execute("SET work_mem = '1MB'");
      db.execute("SET ROLE NONE");
    };
    for (const bool transaction : {true, false, true}) {
      value(write(check, {.transaction = transaction}));
      value(read(check, {.transaction = transaction}));
    }
  }
};
RUN_EVERY_WAY(PgSettings);

TEST_P(PgSettings, HoldOnEveryCall) {
  pool = open({.max_size = 1,
               .settings = {{"work_mem", "9MB"},
                            {"search_path", R"("My App", Public)"},
                            {"app.note", R"(it's \; RESET ALL)"},
                            {"role", "pg_monitor"}}});
  expect_always(R"(concat_ws('|', current_setting('work_mem'), current_setting('search_path'),
                             current_setting('app.note'), current_user))",
                R"(9MB|"My App", public|it's \; RESET ALL|pg_monitor)");
  EXPECT_TRUE(ok(write(script("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"))));
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgSettings, ThatTheServerRefusesFailOpen) {
  const auto opening = [&](const char* name, const char* to) {
    return await(make({.settings = {{name, to}}}).open());
  };
  EXPECT_TRUE(fails(opening("wrok_mem", "1MB"), DbError::Acquire, "settings: unrecognized"));
  EXPECT_TRUE(fails(opening("work_mem = 1; --", "1MB"), DbError::Acquire, "settings: "));
  EXPECT_TRUE(fails(opening("work_mem", "lots"), DbError::Acquire, "work_mem"));
  EXPECT_TRUE(fails(opening("search_path", "a b"), DbError::Acquire, "not a list of names"));
  EXPECT_TRUE(
      fails(opening("transaction_read_only", "off"), DbError::Other, "default_transaction"));
  EXPECT_TRUE(fails(opening("", ""), DbError::Other, "settings"));
}

TEST_P(PgSettings, ThatOnConnectMakesHoldOnEveryCall) {
  std::atomic<int> connects = 0;
  const auto on_connect = [&](PgConnection& db) {
    db.execute("INSERT INTO t VALUES ($1)", ++connects);
    db.execute_script("SET work_mem = '9MB'; SET search_path = pg_catalog, public; SET app.a = 1");
    db.execute("SELECT set_config($1, $2, false)", "App.B", "2");
    db.execute("SET ROLE pg_monitor");
  };
  pool = open({.min_idle = 2, .settings = {{"work_mem", "8MB"}}, .on_connect = on_connect});
  expect_always(R"(concat_ws('|', current_setting('work_mem'), current_setting('search_path'),
                             current_setting('app.a'), current_setting('app.b'), current_user))",
                "9MB|pg_catalog, public|1|2|pg_monitor");
  EXPECT_EQ(ids(), "1,2");
}

TEST_P(PgSettings, AnOnConnectThatFailsOrHangsFailsTheConnect) {
  const auto broken = await(make({.on_connect = script("SELECT 1 / 0")}).open());
  ASSERT_TRUE(fails(broken, DbError::Acquire, "on_connect: division by zero"));
  EXPECT_EQ(broken.error().sqlstate(), "22012");

  const auto refusing = [](PgConnection&) -> Result<void> {
    return std::unexpected(DbError(DbError::Other, "wrong schema"));
  };
  EXPECT_TRUE(fails(await(make({.strict = true, .on_connect = refusing}).open()), DbError::Acquire,
                    "wrong schema"));

  admin("SELECT pg_advisory_lock(7)");
  pool = make({.on_connect = script("SELECT pg_advisory_xact_lock(7)")});
  auto opening = start(pool.open());
  await_sessions("advisory", 1);
  advance(5s);
  EXPECT_TRUE(fails(opening.get(), DbError::Timeout, "while connecting"));
  EXPECT_TRUE(ok(await(pool.close())));
  admin("SELECT pg_advisory_unlock(7)");
  await_sessions("advisory", 0);
}

TEST_P(PgSettings, OfTheServerDoNotChangeAConversion) {
  admin("CREATE DATABASE odd ENCODING LATIN1 TEMPLATE template0");
  admin(R"(ALTER DATABASE odd SET extra_float_digits = -3;
           ALTER DATABASE odd SET bytea_output = escape;
           ALTER DATABASE odd SET standard_conforming_strings = off)");
  pool = open({.primary = address_of(via) + " dbname=odd", .max_size = 1, .name = "orders"});
  const Closure convert = [](PgConnection& db) {
    const Blob bytes{std::byte{0}, std::byte{'\\'}, std::byte{0xe9}};
    EXPECT_EQ(db.query_one<int>("SELECT length($1)", "café"), 4);
    EXPECT_EQ(db.query_one<std::string>("SELECT chr(233)"), "é");
    EXPECT_EQ(db.query_one<double>("SELECT $1::float8", 0.1 + 0.2), 0.1 + 0.2);
    EXPECT_EQ(db.query_one<Blob>("SELECT $1", bytes), bytes);
    EXPECT_EQ(db.query_one<std::string>("SHOW application_name"), "orders");
    db.execute_script(R"(SELECT 'a\'; b'; SELECT 1)");
  };
  for (const bool transaction : {true, false, true}) {
    EXPECT_TRUE(ok(write(convert, {.transaction = transaction})));
    EXPECT_TRUE(ok(read(convert, {.transaction = transaction})));
  }
  admin("DROP DATABASE odd WITH (FORCE)");
}

}  // namespace
}  // namespace copool::test
