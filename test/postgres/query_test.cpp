#include "postgres/connection/sql_text.hpp"
#include "postgres/pg_fixture.hpp"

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

class PgQueries : public PgEveryWayTest {};
RUN_EVERY_WAY(PgQueries);

TEST_P(PgQueries, MapRowsToValuesTuplesAndStructs) {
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

TEST_P(PgQueries, GiveWhatTheClosureReturns) {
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

TEST_P(PgQueries, RoundTripEveryValue) {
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

TEST_P(PgQueries, RefuseAResultThatDoesNotFit) {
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

TEST_P(PgQueries, RefuseArgumentsThatDoNotFit) {
  const auto run = [&](std::string_view sql, const auto&... args) {
    return write([&](PgConnection& db) { db.execute(sql, args...); });
  };
  EXPECT_TRUE(fails(run("SELECT $1::int"), DbError::Sql, "supplies 0 parameters"));
  EXPECT_TRUE(fails(run("SELECT $1::int", 1, 2), DbError::Sql, "supplies 2 parameters"));
  EXPECT_TRUE(fails(run("SELECT $1", "a\0b"s), DbError::Sql, "parameter 1 is text with a NUL"));
  EXPECT_TRUE(fails(run("SELECT $1", named("a", 1)), DbError::Sql, "write :name"));
  EXPECT_TRUE(fails(run("DELETE FROM t\0 WHERE false"s), DbError::Sql, "NUL byte"));
  EXPECT_TRUE(fails(run("SELECT 1; COMMIT"), DbError::Sql, "multiple commands"));
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgQueries, KeepBoundValuesOutOfMessages) {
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

TEST_P(PgQueries, StreamRowsBeforeTheQueryHasEnded) {
  int seen = 0;
  const auto result = read([&](PgConnection& db) {
    for (const int n : db.query<int>("SELECT n + 0 / (5000 - n) FROM generate_series(1, 5000) n")) {
      seen = n;
    }
  });
  EXPECT_TRUE(fails(result, DbError::Sql, "division by zero"));
  EXPECT_EQ(seen, 4999);
}

TEST_P(PgQueries, AllowOtherStatementsInsideAStreamAndLeavingItEarly) {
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

TEST_P(PgQueries, ReportAFailureInRowsThatWereNeverRead) {
  const auto early = [](PgConnection& db) {
    db.query<int>("SELECT 1 / (3 - n) FROM generate_series(1, 3) n");
  };
  EXPECT_TRUE(fails(write(early), DbError::Sql, "division by zero"));
  EXPECT_TRUE(fails(write(early, {.transaction = false}), DbError::Sql, "division by zero"));
}

TEST_P(PgQueries, UndoASavepointAlone) {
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

TEST_P(PgQueries, RunAScriptWhateverItQuotes) {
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

TEST_P(PgQueries, KeepAConstraintsNameThoughAValueIsPartOfIt) {
  admin(
      R"(CREATE TABLE users(username text UNIQUE, "key" text CONSTRAINT "no key" CHECK (key <> 'key'));
           INSERT INTO users VALUES ('username'))");
  const auto insert = [&](const char* name, const char* key) {
    return write(
        [&](PgConnection& db) { db.execute("INSERT INTO users VALUES ($1, $2)", name, key); });
  };
  EXPECT_TRUE(fails(insert("username", "a"), DbError::Sql, "\"users_username_key\""));
  EXPECT_TRUE(
      fails(insert("users", "key"), DbError::Sql, R"("users" violates check constraint "no key")"));
}

TEST_P(PgQueries, LogTheServersWarningsWithoutValues) {
  admin(R"(CREATE FUNCTION grumble(s text) RETURNS void LANGUAGE plpgsql
           AS $$ BEGIN RAISE NOTICE 'chatter'; RAISE WARNING 'odd token %', s; END $$)");
  value(write([](PgConnection& db) {
    db.execute("SELECT grumble($1)", "hunter2");
    PQclear(PQexec(db.native_handle(), "SELECT grumble('hunter2') FROM generate_series(1, 99)"));
  }));
  const std::string logged = log.text();
  EXPECT_THAT(logged, HasSubstr("the server warns: odd token $1 (in \"SELECT grumble($1)\")"));
  EXPECT_THAT(logged, HasSubstr("pg_fixture.hpp:"));
  EXPECT_THAT(logged, Not(HasSubstr("hunter2")));
  EXPECT_THAT(logged, Not(HasSubstr("chatter")));
  EXPECT_EQ(std::ranges::count(logged, '\n'), 10);
}

TEST_P(PgQueries, SendNumbersWithTheirTypesUnderStrict) {
  for (const bool strict : {false, true}) {
    pool = open({.strict = strict});
    value(read([&](PgConnection& db) {
      EXPECT_EQ(db.query_one<double>("SELECT 7 / $1", 2), 3);
      EXPECT_EQ(db.query_one<double>("SELECT 7 / $1", 2.0), strict ? 3.5 : 3);
      EXPECT_EQ(db.query_one<bool>("SELECT $1 > $2", 10, 9), strict);
      EXPECT_EQ(db.query_one<std::string>("SELECT left($1, $2)", "abc", 2), "ab");
    }));
  }
  value(read([](PgConnection& db) {
    const auto type = [&](const auto& one) {
      return db.query_one<std::string>("SELECT pg_typeof($1)::text", one);
    };
    EXPECT_EQ(type(true), "boolean");
    EXPECT_EQ(type(std::optional<short>(1)), "integer");
    EXPECT_EQ(type(1U), "bigint");
    EXPECT_EQ(type(std::int64_t{1}), "bigint");
    EXPECT_EQ(type(UINT64_MAX), "numeric");
    EXPECT_EQ(type(0.5F), "double precision");
  }));
}

TEST_P(PgQueries, RefuseAnArgumentThatTheStatementDoesNotUse) {
  admin("INSERT INTO t VALUES (1)");
  std::vector<SqlArgs> rows(2);
  rows[0].add(5);
  rows[1].add(5);
  rows[1].add(7);
  const std::vector<Closure> mistakes{
      [](PgConnection& db) { db.execute("UPDATE t SET id = $1 /* $2 */", 5, 7); },
      [](PgConnection& db) { db.execute("UPDATE t SET id = $1 WHERE id < $3", 5, 6, 7); },
      [&](PgConnection& db) { db.execute_many("UPDATE t SET id = $1", rows); }};
  for (const bool strict : {false, true}) {
    pool = open({.strict = strict});
    const char* const cause = strict ? "the statement has no $2" : "";
    for (const Closure& mistake : mistakes) EXPECT_TRUE(fails(write(mistake), DbError::Sql, cause));
    EXPECT_TRUE(fails(await(pool.try_write(copool::execute("UPDATE t SET id = $1", 5, 7))),
                      DbError::Sql, cause));
    EXPECT_EQ(ids(), "1");
  }
}

TEST_P(PgQueries, SayWhatToDoAboutCommonMistakes) {
  const auto run = [&](const char* text, const auto&... arguments) {
    return read([&](PgConnection& db) { db.execute(text, arguments...); });
  };
  EXPECT_TRUE(fails(run("SELECT $1::int, $2::int", 1), DbError::Sql, "one argument for each"));
  EXPECT_TRUE(fails(run("SELECT 1; SELECT 2"), DbError::Sql, "use execute_script"));
  EXPECT_TRUE(fails(run("SELECT * FROM t WHERE id = ?", 1), DbError::Sql, "write it as $1"));
  EXPECT_TRUE(fails(run("DELETE FROM t"), DbError::Sql, "use try_write"));
  EXPECT_THAT(run("SELEC '?'").error().message(), Not(HasSubstr("$1")));
}

TEST_P(PgQueries, WarnOfACharParameterOrUnderStrictRefuseIt) {
  const Closure insert = [](PgConnection& db) { db.execute("INSERT INTO t VALUES ($1)", 'A'); };
  value(write(insert));
  EXPECT_EQ(ids(), "65");
  EXPECT_THAT(log.text(), HasSubstr("parameter 1 is a char"));

  pool = open({.strict = true});
  EXPECT_TRUE(fails(write(insert), DbError::Sql, "parameter 1 is a char"));
  EXPECT_TRUE(fails(read([](PgConnection& db) { db.execute("SELECT $1", "caf\xE9"); }),
                    DbError::Sql, "parameter 1 is text that is not UTF-8"));
}

TEST_F(PgTest, AStatementInsideAStreamKeepsTheRemainingRowsCompactly) {
  value(read([](PgConnection& db) {
    const double before = heap_megabytes();
    using Row = std::tuple<int, std::optional<std::string>>;
    int seen = 0;
    for (const auto& [n, text] : db.query<Row>(
             "SELECT n, nullif(repeat('x', n % 3), 'x') FROM generate_series(1, 30000) n")) {
      ASSERT_EQ(n, ++seen);
      ASSERT_EQ(text, n % 3 == 1 ? std::nullopt : std::optional(n % 3 == 0 ? ""s : "xx"s));
      if (n > 1) continue;
      db.execute("SELECT 1");
      EXPECT_LT(heap_megabytes() - before, 5) << "a result for each row takes about 100 MB";
    }
    EXPECT_EQ(seen, 30'000);
  }));
}

TEST(PgSqlText, SplitsAListOfNamesAsTheServerDoes) {
  EXPECT_THAT(*detail::split_names(R"( "$user" ,App,"a"", b", "")"),
              ElementsAre("$user", "app", "a\", b", ""));
  for (const char* malformed : {"a b", "a,", ",a", "\"a", R"("a"")"}) {
    EXPECT_FALSE(detail::split_names(malformed)) << malformed;
  }
}

}  // namespace
}  // namespace copool::test
