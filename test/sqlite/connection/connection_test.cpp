#include "sqlite/db_test.hpp"

#include <cmath>
#include <ranges>

namespace {
struct Email {
  std::string user;
  std::string host;
  bool operator==(const Email&) const = default;
};
}  // namespace

template <>
struct copool::ValueTraits<Email> {
  using Stored = std::string;
  static Stored to_sql(const Email& email) { return email.user + '@' + email.host; }
  static Email from_sql(const Stored& text) {
    return {text.substr(0, text.find('@')), text.substr(text.find('@') + 1)};
  }
};

namespace copool::test {
namespace {

using namespace std::string_literals;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Not;

class ConnectionTest : public DbTest {
 protected:
  ConnectionTest() { open(); }

  template <class T>
  Result<void> read_as(const char* query) {
    return read([&](Connection& db) { db.query_one<T>(query); });
  }
};

TEST_F(ConnectionTest, RowsMapToValuesTuplesAndStructs) {
  struct User {
    std::int64_t id;
    std::string name;
    std::optional<double> score;
    bool admin;
    Email email;
  };
  value(write([](Connection& db) {
    db.execute("CREATE TABLE users(id INTEGER PRIMARY KEY, name, score, admin, email)");
    EXPECT_EQ(db.execute("INSERT INTO users VALUES (?, ?, ?, ?, ?)", 7, "Ada", std::nullopt, true,
                         Email{"a-name-too-long-for-a-small-string", "example.org"}),
              1);
    EXPECT_EQ(db.last_insert_rowid(), 7);

    const auto user = db.query_one<User>("SELECT * FROM users");
    EXPECT_EQ(user.id, 7);
    EXPECT_EQ(user.name, "Ada");
    EXPECT_EQ(user.score, std::nullopt);
    EXPECT_TRUE(user.admin);
    EXPECT_EQ(user.email, (Email{"a-name-too-long-for-a-small-string", "example.org"}));
    EXPECT_EQ((db.query_one<std::tuple<int, double>>("SELECT 2.0, 3")), std::tuple(2, 3.0));
    EXPECT_THAT(db.query_all<int>("VALUES (1), (2)"), ElementsAre(1, 2));
  }));
}

TEST_F(ConnectionTest, QueryAllGivesEveryRowWhateverTheLastRunsGave) {
  value(read([](Connection& db) {
    for (const std::size_t count : {3U, 3U, 3U, 5U, 0U, 0U, 2U}) {
      const std::vector<int> got =
          db.query_all<int>("SELECT value FROM json_each('[1,2,3,4,5]') LIMIT ?", count);
      EXPECT_THAT(got, ::testing::ElementsAreArray(std::array{1, 2, 3, 4, 5}.data(), count));
    }
  }));
}

TEST_F(ConnectionTest, NoRowDiffersFromNull) {
  value(read([](Connection& db) {
    EXPECT_FALSE(db.query_optional<std::optional<int>>("SELECT x FROM t").has_value());
    const auto null = db.query_optional<std::optional<int>>("SELECT NULL");
    EXPECT_TRUE(null.has_value() && !null->has_value());
  }));
  EXPECT_TRUE(fails(read_as<int>("SELECT x FROM t"), DbError::Sql, "no row (in \"SELECT x FROM t"));
}

TEST_F(ConnectionTest, BytesRoundTripAndEmptyIsNotNull) {
  value(read([](Connection& db) {
    const std::string text = "a\0b\r\n'"s;
    const Blob bytes{std::byte{0}, std::byte{255}};
    EXPECT_EQ(db.query_one<std::string>("SELECT ?", text), text);
    EXPECT_EQ(db.query_one<Blob>("SELECT ?", bytes), bytes);
    EXPECT_EQ(db.query_one<std::optional<Blob>>("SELECT ?", Blob()), Blob());
    EXPECT_EQ(db.query_one<std::optional<std::string>>("SELECT ?", std::string_view()), "");
    EXPECT_EQ(db.query_one<std::int64_t>("SELECT ?", INT64_MIN), INT64_MIN);
  }));
}

TEST_F(ConnectionTest, AValueThatDoesNotFitIsAnErrorThatNamesTheColumn) {
  EXPECT_TRUE(fails(read_as<int>("SELECT NULL AS age"), DbError::Sql, "1 (\"age\") is NULL"));
  EXPECT_TRUE(fails(read_as<int>("SELECT '12' AS n"), DbError::Sql, "holds text where an integer"));
  EXPECT_TRUE(fails(read_as<int>("SELECT 1.5"), DbError::Sql, "a real number where an integer"));
  EXPECT_TRUE(fails(read_as<std::int8_t>("SELECT 128"), DbError::Sql, "(-128 to 127)"));
  EXPECT_TRUE(fails(read_as<std::uint64_t>("SELECT -1"), DbError::Sql, "does not fit"));
  EXPECT_TRUE(fails(read_as<std::int64_t>("SELECT 1e19"), DbError::Sql, "a real number"));
  EXPECT_TRUE(fails(read_as<bool>("SELECT 2"), DbError::Sql, "does not fit"));
  EXPECT_TRUE(fails(read_as<double>("SELECT 9007199254740993"), DbError::Sql, "exactly"));
  EXPECT_TRUE(fails(read_as<float>("SELECT 1e300"), DbError::Sql, "too large"));
  EXPECT_TRUE(fails(read_as<std::string>("SELECT x'00'"), DbError::Sql, "a blob where text"));
  EXPECT_TRUE(fails(read_as<int>("SELECT 1, 2 FROM t"), DbError::Sql, "returns 2 column(s)"));
}

TEST_F(ConnectionTest, NamedParametersMatchInAnyOrder) {
  value(read([](Connection& db) {
    EXPECT_EQ(db.query_one<int>("SELECT :a * 10 + @b + :a", named("@b", 2), named("a", 3)), 35);
  }));
}

TEST_F(ConnectionTest, WrongParametersAreErrors) {
  const auto with = [&](const char* query, const auto&... args) {
    return read([&](Connection& db) { db.execute(query, args...); });
  };
  EXPECT_TRUE(fails(with("SELECT ?, ?", 1), DbError::Sql, "takes 2 parameter(s), but was given 1"));
  EXPECT_TRUE(fails(with("SELECT 1", 1), DbError::Sql, "takes 0"));
  EXPECT_TRUE(fails(with("SELECT :a", named("b", 1)), DbError::Sql, "no parameter \"b\""));
  EXPECT_TRUE(fails(with("SELECT :a, :b", named("a", 1), named("a", 1)), DbError::Sql, "twice"));
  EXPECT_TRUE(fails(with("SELECT :a, ?", named("a", 1), 2), DbError::Sql, "mixed"));
  EXPECT_TRUE(fails(with("SELECT ?", UINT64_MAX), DbError::Sql, "parameter 1 does not fit"));
  EXPECT_TRUE(fails(with("SELECT ?", std::nan("")), DbError::Sql, "parameter 1 is NaN"));
}

TEST_F(ConnectionTest, AMessageNeverHoldsABoundValue) {
  for (const char* secret : {"hunter2", "$hunter2'x"}) {
    const Result<void> result =
        read([&](Connection& db) { db.execute("SELECT json_extract('{}', ?)", secret); });
    ASSERT_TRUE(fails(result, DbError::Sql, "json_extract"));
    EXPECT_THAT(result.error().message(), Not(HasSubstr("hunter2")));
  }
}

TEST_F(ConnectionTest, ExecuteTakesExactlyOneStatement) {
  const auto execute = [&](const std::string& text) {
    return write([&](Connection& db) { db.execute(text); });
  };
  EXPECT_TRUE(fails(execute("INSERT INTO t VALUES (1); DELETE FROM t"), DbError::Sql, "second"));
  EXPECT_TRUE(fails(execute("INSERT INTO t VALUES (1)\0, (2)"s), DbError::Sql, "NUL"));
  EXPECT_TRUE(fails(execute(" -- nothing"), DbError::Sql, "no statement"));
  EXPECT_TRUE(ok(execute("INSERT INTO t VALUES (3); -- done\n /* really */ ;")));
  EXPECT_EQ(rows(), "3");
}

TEST_F(ConnectionTest, CountsAndRowidsBelongToThisStatementAndThisCall) {
  value(write([](Connection& db) {
    EXPECT_EQ(db.execute("INSERT INTO t VALUES (1), (2)"), 2);
    EXPECT_EQ(db.execute("CREATE TABLE u(x)"), 0);
  }));
  value(write([](Connection& db) { EXPECT_EQ(db.last_insert_rowid(), 0); }));
}

TEST_F(ConnectionTest, AScriptGivesTheSameResultHoweverItWasSaved) {
  for (const char* script :
       {"-- note\nDELETE FROM t;\nINSERT INTO t VALUES ('a\nb');\n",
        "\xEF\xBB\xBF-- note\r\nDELETE FROM t;\r\nINSERT INTO t VALUES ('a\r\nb');",
        "-- note\rDELETE FROM t;\rINSERT INTO t VALUES ('a\rb');\r"}) {
    value(write(insert(1)));
    value(write(sql(script)));
    EXPECT_EQ(rows(), "a\nb");
  }
  value(write(sql("DELETE FROM t;\nINSERT INTO t VALUES ('kept\r\n')")));
  EXPECT_EQ(rows(), "kept\r\n");
}

TEST_F(ConnectionTest, ABadScriptNamesItsLineOrItsEncoding) {
  EXPECT_TRUE(fails(write(sql("INSERT INTO t VALUES (1);\n\nSELEC 1;")), DbError::Sql, "line 3"));
  EXPECT_TRUE(fails(write(sql("\xFF\xFES\0E\0"s)), DbError::Sql, "UTF-16"));
  EXPECT_TRUE(fails(write(sql("INSERT INTO t VALUES (?)")), DbError::Sql, "takes 1 parameter"));
  EXPECT_EQ(rows(), "");
}

TEST_F(ConnectionTest, QueryStreamsAndMayNestTheSameStatement) {
  value(read([](Connection& db) {
    const auto counting = [&] {
      return db.query<std::string>(
          "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT ? || i FROM n",
          std::string(20, '-'));
    };
    std::string seen;
    for (const std::string& outer : counting() | std::views::take(2)) {
      for (const std::string& inner : counting() | std::views::take(2)) {
        seen += outer.substr(19) + inner.substr(20);
      }
    }
    EXPECT_EQ(seen, "-11-12-21-22");
  }));
}

TEST_F(ConnectionTest, RowsThatEscapeTheirClosureThrowInsteadOfRacing) {
  std::optional<Rows<int>> escaped;
  value(read([&](Connection& db) { escaped.emplace(db.query<int>("VALUES (1), (2)")); }));
  EXPECT_THROW(++escaped->begin(), SqlError);
}

TEST_F(ConnectionTest, TheStatementCacheIsBoundedAndFollowsTheSchema) {
  value(write([](Connection& db) {
    for (int i = 0; i < 1000; ++i) EXPECT_EQ(db.query_one<int>("SELECT " + std::to_string(i)), i);
    int statements = 0;
    for (sqlite3_stmt* s = nullptr; (s = sqlite3_next_stmt(db.native_handle(), s)) != nullptr;) {
      ++statements;
    }
    EXPECT_GT(statements, 100);
    EXPECT_LT(statements, 150);

    db.execute("INSERT INTO t VALUES (1)");
    EXPECT_EQ(db.query_one<int>("SELECT * FROM t"), 1);
    db.execute("ALTER TABLE t ADD y DEFAULT 2");
    EXPECT_EQ((db.query_one<std::pair<int, int>>("SELECT * FROM t")), std::pair(1, 2));
  }));
}

TEST_F(ConnectionTest, ASavepointUndoesOnlyItsOwnWork) {
  value(write([](Connection& db) {
    insert(1)(db);
    const int kept = db.savepoint([&] {
      insert(2)(db);
      EXPECT_THROW(db.savepoint(sql("INSERT INTO t VALUES (3); SELEC")), SqlError);
      return 2;
    });
    EXPECT_EQ(kept, 2);
    EXPECT_FALSE(db.savepoint([](Connection& inner) -> Result<void> {
      insert(4)(inner);
      return std::unexpected(DbError(DbError::Other, "no"));
    }));
    insert(5)(db);
  }));
  EXPECT_EQ(rows(), "1,2,5");
}

}  // namespace
}  // namespace copool::test
