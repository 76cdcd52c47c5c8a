#include "postgres/pg_fixture.hpp"
#include "postgres/sql_text.hpp"

#include <cmath>

namespace copool::test {
namespace {

using namespace std::string_literals;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Not;

struct User {
  std::int64_t id;
  std::string name;
  std::optional<double> score;
};

using PgQueries = PgTest;

TEST_F(PgQueries, MapRowsToValuesTuplesAndStructs) {
  value(write([](PgConnection& db) {
    db.execute("CREATE TABLE users(id bigserial, name text, score float8)");
    EXPECT_EQ(db.execute("INSERT INTO users(name, score) VALUES ($1, $2), ($3, $4)", "Ada", 0.1,
                         "Bob", std::nullopt),
              2);
    EXPECT_EQ(db.execute("SELECT * FROM users"), 0);
    const auto users = db.query_all<User>("SELECT * FROM users ORDER BY id");
    ASSERT_EQ(users.size(), 2);
    EXPECT_EQ(users[0].score, 0.1);
    EXPECT_EQ(users[1].name, "Bob");
    EXPECT_FALSE(users[1].score);
    using Pair = std::tuple<int, bool>;
    EXPECT_EQ(db.query_one<Pair>("SELECT id, score IS NULL FROM users ORDER BY 1"), Pair(1, false));
    EXPECT_FALSE(db.query_optional<int>("SELECT id FROM users WHERE id = $1", 3));
  }));
}

TEST_F(PgQueries, GiveWhatTheClosureReturns) {
  const auto boxed = [](auto& db) {
    return std::make_unique<int>(db.template query_one<int>("SELECT 7"));
  };
  EXPECT_EQ(*value(await(pool.try_read(boxed))), 7);
  const auto refusing = [](PgConnection& db) -> Result<int> {
    db.execute("INSERT INTO t VALUES (1)");
    return std::unexpected(DbError(DbError::Other, "no funds"));
  };
  EXPECT_TRUE(fails(await(pool.try_write(refusing)), DbError::Other, "no funds"));
  EXPECT_EQ(ids(), "");
}

TEST_F(PgQueries, RoundTripEveryValue) {
  value(read([](PgConnection& db) {
    const auto echo = [&]<class T>(const std::string& type, const T& sent) {
      EXPECT_EQ(db.query_one<T>("SELECT $1::" + type, sent), sent);
    };
    echo("text", "'); DROP TABLE t; -- \\ é $1"s);
    echo("text", ""s);
    echo("bytea", Blob{std::byte{0}, std::byte{'\\'}, std::byte{0xff}});
    echo("bytea", Blob{});
    echo("bytea", std::optional<Blob>());
    echo("bigint", std::numeric_limits<std::int64_t>::min());
    echo("float8", 1.0 / 3);
    echo("float8", 1e20);
    echo("float8", -std::numeric_limits<double>::infinity());
    echo("boolean", true);
    echo("date", "2024-02-29"s);
    EXPECT_TRUE(std::isnan(db.query_one<double>("SELECT $1::float8", std::nan(""))));
    EXPECT_EQ(db.query_one<int>("SELECT 120.00"), 120);
    EXPECT_EQ(db.query_one<int>("SELECT 1e9::float8"), 1'000'000'000);
    EXPECT_EQ(db.query_one<double>("SELECT 100"), 100.0);
    EXPECT_EQ(db.query_one<double>("SELECT avg(x) FROM (VALUES (1), (2)) v(x)"), 1.5);
  }));
}

TEST_F(PgQueries, RefuseAResultThatDoesNotFit) {
  const auto as = [&]<class T>(T, const char* sql) {
    return read([&](PgConnection& db) { db.query_one<T>(sql); });
  };
  EXPECT_TRUE(fails(as(0, "SELECT NULL::int AS age"), DbError::Sql, "(\"age\") is NULL"));
  EXPECT_TRUE(fails(as(0, "SELECT '1'"), DbError::Sql, "holds text"));
  EXPECT_TRUE(fails(as(""s, "SELECT 1"), DbError::Sql, "holds a number"));
  EXPECT_TRUE(fails(as(Blob(), "SELECT 'a'"), DbError::Sql, "holds text"));
  EXPECT_TRUE(fails(as(0, "SELECT 1.5"), DbError::Sql, "not a 64-bit integer"));
  EXPECT_TRUE(fails(as(0, "SELECT 3000000000"), DbError::Sql, "does not fit"));
  EXPECT_TRUE(fails(as(false, "SELECT 2"), DbError::Sql, "does not fit"));
  EXPECT_TRUE(fails(as(0.0, "SELECT 9007199254740993"), DbError::Sql, "cannot represent"));
  EXPECT_TRUE(fails(as(0, "SELECT 1, 2 WHERE false"), DbError::Sql, "2 column(s)"));
  EXPECT_TRUE(fails(as(0, "SELECT id FROM t"), DbError::Sql, "no row"));
}

TEST_F(PgQueries, RefuseArgumentsThatDoNotFit) {
  const auto run = [&](std::string_view sql, const auto&... args) {
    return write([&](PgConnection& db) { db.execute(sql, args...); });
  };
  EXPECT_TRUE(fails(run("SELECT $1::int"), DbError::Sql, "supplies 0 parameters"));
  EXPECT_TRUE(fails(run("SELECT $1::int", 1, 2), DbError::Sql, "supplies 2 parameters"));
  EXPECT_TRUE(fails(run("SELECT $1", "a\0b"s), DbError::Sql, "parameter 1 is text with a NUL"));
  EXPECT_TRUE(fails(run("SELECT :a", named("a", 1)), DbError::Sql, "is named"));
  EXPECT_TRUE(fails(run("DELETE FROM t\0 WHERE false"s), DbError::Sql, "NUL byte"));
  EXPECT_TRUE(fails(run("SELECT 1; COMMIT"), DbError::Sql, "multiple commands"));
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_F(PgQueries, KeepBoundValuesOutOfMessages) {
  admin(R"(CREATE TABLE secrets(s text UNIQUE); INSERT INTO secrets VALUES ('hunter2');
           CREATE FUNCTION leak(s text) RETURNS void LANGUAGE plpgsql
           AS $$ BEGIN RAISE EXCEPTION 'bad token %', s; END $$)");
  for (const auto& [sql, argument, state] :
       {std::tuple{"SELECT $1::int", "hunter2", "22P02"},
        {"SELECT $1::int[]", "{1,hunter2}", "22P02"},
        {"SELECT $1::regclass", "hunter2", "42P01"},
        {"SELECT leak($1)", "hunter2", "P0001"},
        {"INSERT INTO secrets VALUES ($1)", "hunter2", "23505"}}) {
    const auto result = write([&](PgConnection& db) { db.execute(sql, argument); });
    ASSERT_TRUE(fails(result, DbError::Sql, sql));
    EXPECT_EQ(result.error().sqlstate(), state);
    EXPECT_THAT(result.error().message(), Not(HasSubstr("hunter2")));
  }
}

TEST_F(PgQueries, StreamRowsBeforeTheQueryHasEnded) {
  int seen = 0;
  const auto result = read([&](PgConnection& db) {
    for (const int n : db.query<int>("SELECT n + 0 / (5000 - n) FROM generate_series(1, 5000) n")) {
      seen = n;
    }
  });
  EXPECT_TRUE(fails(result, DbError::Sql, "division by zero"));
  EXPECT_EQ(seen, 4999);
}

TEST_F(PgQueries, AllowOtherStatementsInsideAStreamAndLeavingItEarly) {
  std::optional<Rows<int>> escaped;
  value(write([&](PgConnection& db) {
    for (const int n : db.query<int>("SELECT generate_series(1, $1)", 3)) {
      db.execute("INSERT INTO t VALUES ($1)", n);
    }
    EXPECT_EQ(*db.query<int>("SELECT generate_series(1, $1)", 10'000).begin(), 1);
    escaped.emplace(db.query<int>("SELECT id FROM t"));
  }));
  EXPECT_EQ(ids(), "1,2,3");
  EXPECT_THROW(++escaped->begin(), SqlError);
}

TEST_F(PgQueries, ReportAFailureInRowsThatWereNeverRead) {
  const auto early = [](PgConnection& db) {
    db.query<int>("SELECT 1 / (3 - n) FROM generate_series(1, 3) n");
  };
  EXPECT_TRUE(fails(write(early), DbError::Sql, "division by zero"));
  EXPECT_TRUE(fails(write(early, {.transaction = false}), DbError::Sql, "division by zero"));
}

TEST_F(PgQueries, UndoASavepointAlone) {
  for (const bool transaction : {true, false}) {
    admin("TRUNCATE t");
    const auto nested = [](PgConnection& db) {
      db.savepoint([&] {
        db.execute("INSERT INTO t VALUES (1)");
        EXPECT_THROW(db.savepoint([&] {
          db.execute("INSERT INTO t VALUES (2)");
          db.execute("INSERT INTO t VALUES (1)");
        }),
                     SqlError);
        db.execute("INSERT INTO t VALUES (3)");
      });
    };
    value(write(nested, {.transaction = transaction}));
    EXPECT_EQ(ids(), "1,3");
  }
}

TEST_F(PgQueries, RunAScriptWhateverItQuotes) {
  value(
      write(script("\xEF\xBB\xBF"
                   R"(-- COMMIT;
    CREATE FUNCTION one() RETURNS int LANGUAGE plpgsql AS $f$ BEGIN RETURN 1; END; $f$;;
    CREATE FUNCTION two() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 2 END; END;
    /* a /* nested; */ comment; */ INSERT INTO t VALUES (one()), (two());
    INSERT INTO t SELECT length(E'\';' || ';''' || '\') AS "x;"; SAVEPOINT a; ROLLBACK WORK TO a
  )")));
  EXPECT_EQ(ids(), "1,2,5");
  EXPECT_TRUE(fails(write(script("DELETE FROM t; /* unclosed")), DbError::Sql, "unterminated"));
}

TEST(PgScripts, SplitOnlyAtTheSemicolonsThatEndStatements) {
  EXPECT_THAT(detail::split_script("a (b; c);\r\n d$e$; $$;$$ $1;$"),
              ElementsAre("a (b; c)", "d$e$", "$$;$$ $1", "$"));
  EXPECT_THAT(detail::split_script(" ; -- nothing"), ElementsAre());
  EXPECT_THAT(detail::split_script("a 'b; c"), ElementsAre("a 'b; c"));
}

}  // namespace
}  // namespace copool::test
