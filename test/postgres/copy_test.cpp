#include "postgres/pg_fixture.hpp"

#include <cmath>

namespace copool::test {
namespace {

using namespace std::string_literals;
using ::testing::HasSubstr;
using ::testing::Not;

/// The numbers from 1 to `last`, each given to `visit` as it is read.
struct Counter {
  struct iterator {
    using value_type = int;
    using difference_type = int;
    int operator*() const {
      of->visit(at);
      return at;
    }
    void operator++() { ++at; }
    bool operator==(int end) const { return at > end; }

    const Counter* of;
    int at;
  };
  iterator begin() const { return {this, 1}; }
  int end() const { return last; }

  int last;
  std::function<void(int)> visit;
};

struct Sample {
  bool operator==(const Sample&) const = default;

  std::int64_t id;
  std::optional<std::string> text;
  double real;
  bool flag;
  Blob bytes;
};

class PgCopy : public PgEveryWayTest {};
RUN_EVERY_WAY(PgCopy);

TEST_P(PgCopy, StoresEveryValueAsItIs) {
  admin(
      R"(CREATE TABLE "Odd ""name"(id bigint, "Text" text, real float8, flag bool, "a, b" bytea))");
  const Blob bytes{std::byte{0}, std::byte{'\\'}, std::byte{'\n'}, std::byte{0xff}};
  const std::vector<Sample> rows{{INT64_MIN, "a\tb\nc\r\\ é", 0.1 + 0.2, true, bytes},
                                 {1, std::nullopt, -HUGE_VAL, false, {}},
                                 {2, "\\N", 5e-324, false, Blob(100'000, std::byte{7})},
                                 {3, "\n\\.\n", 1e300, false, {}},
                                 {4, "", 0, false, {}}};
  value(write([&](PgConnection& db) {
    EXPECT_EQ(db.copy_in("public.Odd \"name", {"id", "Text", "real", "flag", "a, b"}, rows), 5);
    EXPECT_EQ(db.query_all<Sample>(R"(SELECT * FROM "Odd ""name" ORDER BY id)"), rows);
  }));
}

TEST_P(PgCopy, TakesValuesTuplesAndAQuerysRows) {
  for (const bool transaction : {true, false}) {
    admin("TRUNCATE t");
    const auto load = [](PgConnection& db) {
      EXPECT_EQ(db.copy_in("t", {"id"}, std::vector<int>()), 0);
      db.copy_in("t", {"id"}, std::array{1, 2});
      db.copy_in("t", {"id"}, std::vector{std::tuple("3")});
      db.copy_in("t", {"id"}, db.query<int>("SELECT id + 3 FROM t"));
    };
    value(write(load, {.transaction = transaction}));
    EXPECT_EQ(ids(), "1,2,3,4,5,6");
  }
}

struct Journey {
  std::string origin;
  std::string target;
};

TEST_P(PgCopy, ReportsColumnsInAnotherOrderThanTheFields) {
  admin("CREATE TABLE routes(origin text, target text)");
  const Closure swapped = [](PgConnection& db) {
    db.copy_in("routes", {"target", "origin"}, std::vector<Journey>{{"a", "b"}});
  };
  const char* const cause = R"(the field "origin" is copied into the column "target")";
  value(write(swapped));
  EXPECT_THAT(log.text(), HasSubstr(cause));
  pool = open({.strict = true});
  EXPECT_TRUE(fails(write(swapped), DbError::Sql, cause));
}

TEST_P(PgCopy, FailsWholeAndNamesTheRowButNoValue) {
  admin(R"(CREATE TABLE words(word text); CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql
           AS $$ BEGIN RAISE 'bad %', NEW.word; END $$;
           CREATE TRIGGER no BEFORE INSERT ON words FOR EACH ROW EXECUTE FUNCTION no())");
  for (const bool transaction : {true, false}) {
    const auto load = [&](const char* table, const std::vector<std::string>& columns,
                          const std::vector<std::string>& rows) {
      const auto result = write([&](PgConnection& db) { db.copy_in(table, columns, rows); },
                                {.transaction = transaction});
      EXPECT_EQ(ids(), "");
      std::string message = result ? "success" : result.error().message();
      EXPECT_THAT(message, Not(HasSubstr("hunter2")));
      return message;
    };
    EXPECT_THAT(load("t", {"id"}, {"1", "hunter2"}), HasSubstr("(at row 2)"));
    EXPECT_THAT(load("t", {"id"}, {"1", "2", "1"}), HasSubstr("\"t_pkey\" (at row 3)"));
    EXPECT_THAT(load("words", {"word"}, {"hunter2"}), HasSubstr("a trigger raised an error"));
    EXPECT_THAT(load("t", {"id"}, {"1", "2\0"s}), HasSubstr("field 1 of row 2 is text with a NUL"));
    EXPECT_THAT(load("t", {"id", "x"}, {"1"}), HasSubstr("names 2 column(s), but a row has 1"));
    EXPECT_THAT(load("t", {"di"}, {"1"}), HasSubstr("column \"di\""));
    EXPECT_THAT(load("t; DROP TABLE t", {"id"}, {"1"}), HasSubstr("does not exist"));
    EXPECT_THAT(load("", {"id"}, {"1"}), HasSubstr("a name is empty"));
  }
  EXPECT_TRUE(fails(read([](PgConnection& db) { db.copy_in("t", {"id"}, std::array{1}); }),
                    DbError::Sql, "read-only"));
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

TEST_P(PgCopy, IsUndoneIfItsRowsThrow) {
  const Counter throwing{20'000,
                         [](int n) { n < 20'000 ? void() : throw std::range_error("oops"); }};
  const auto swallowing = [&](PgConnection& db) {
    EXPECT_THROW(db.copy_in("t", {"id"}, throwing), std::range_error);
  };
  EXPECT_TRUE(fails(write(swallowing), DbError::Interact, "oops"));

  value(write([](PgConnection& db) {
    const Counter meddling{2, [&](int) { db.execute("SELECT 1"); }};
    EXPECT_THROW(db.savepoint([&] { db.copy_in("t", {"id"}, meddling); }), SqlError);
    db.execute("INSERT INTO t VALUES (0)");
  }));
  EXPECT_EQ(ids(), "0");
}

TEST_P(PgCopy, HoldsFewRowsAtATimeAndStopsAtItsTimeout) {
  admin("CREATE TABLE numbers(n int)");
  Latch far_along;
  double grown = 0;
  auto call = start_write([&](PgConnection& db) {
    const double before = heap_megabytes();
    db.copy_in("numbers", {"n"}, Counter{INT_MAX - 1, [&](int n) {
                                           if (n != 100'000) return;
                                           grown = heap_megabytes() - before;
                                           far_along.open();
                                         }});
  });
  far_along.wait();
  advance(15s);
  EXPECT_TRUE(fails(call.get(), DbError::Timeout));
  EXPECT_LT(grown, 0.5);
  EXPECT_EQ(ask("SELECT count(*) FROM numbers"), "0");
}

}  // namespace
}  // namespace copool::test
