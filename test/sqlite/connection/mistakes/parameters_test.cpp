#include "sqlite/connection/mistakes/mistake_test.hpp"

namespace copool::test {
namespace {

class Parameters : public MistakeTest {
 protected:
  Parameters() { open(); }

  template <class... Args>
  Result<void> store(std::string_view expression, const Args&... args) {
    return write([&](Connection& db) {
      db.execute(fmt::format("INSERT INTO t VALUES ({})", expression), args...);
    });
  }
};
WITH_AND_WITHOUT_STRICT(Parameters);

TEST_P(Parameters, DollarParametersBindByNumber) {
  value(write(sql("CREATE TABLE a(id, credit); INSERT INTO a VALUES (1, 0), (2, 0)")));
  for (int run = 0; run < 2; ++run) {
    value(
        write([](Connection& db) { db.execute("UPDATE a SET credit = $2 WHERE id = $1", 1, 2); }));
  }
  EXPECT_EQ(ask("SELECT group_concat(id || '=' || credit) FROM a"), "1=2,2=0");
  EXPECT_EQ(logged("bound by number"), 1);

  value(store("$10 || $3 || $1 || $3 || $2 || $4 || $5 || $6 || $7 || $8 || $9", "a", "b", "c", "d",
              "e", "f", "g", "h", "i", "j"));
  EXPECT_EQ(rows(), "jcacbdefghi");
  value(read([](Connection& db) {
    for (const int x : db.query<int>("SELECT $2 - $1", 1, 5)) EXPECT_EQ(x, 4);
  }));
  EXPECT_TRUE(fails(store("$2 + $1", 1.0, std::nan("")), DbError::Sql, "parameter 2 is NaN"));
}

TEST_P(Parameters, ThoseInOrderOrGivenByNameSayNothing) {
  value(store("$1 || '$9' || $2 /* $3 */", "a", "b"));
  value(store("?2 || ?1", "a", "b"));
  value(store(":1 || :2 || :x", "a", "b", "c"));
  value(store("$2 || $1", named("1", "a"), named("$2", "b")));
  EXPECT_EQ(rows(), "a$9b,ba,abc,ba");
  EXPECT_EQ(log.text(), "");
}

TEST_P(Parameters, NumbersThatAreNotFollowedAreReported) {
  std::size_t count = 0;
  for (const char* expression :
       {":2 || :1", "@2 || @1", "$3 || $1", "$0 || $1", "? || $1", "$2::text || $1::text"}) {
    EXPECT_EQ(store(expression, "a", "b").has_value(), !strict) << expression;
    EXPECT_EQ(logged("order of appearance, not by their numbers"), strict ? 0 : ++count);
  }
  EXPECT_EQ(rows(), strict ? "" : "ab,ab,ab,ab,ab,ab");
}

TEST_P(Parameters, TextThatIsNotUtf8IsReportedWithoutItsValue) {
  for (int run = 0; run < 2; ++run) EXPECT_TRUE(reported(store("?", "caf\xE9"), "not UTF-8"));
  EXPECT_EQ(ask("SELECT count(*) FROM t"), strict ? "0" : "2");
  EXPECT_EQ(logged("caf"), 0);
  EXPECT_EQ(logged("parameters_test.cpp") + logged("db_test.hpp"), strict ? 0 : 1);

  // Cut short, a surrogate, an overlong form, and past the eight bytes that are checked at once.
  int number = 0;
  for (const std::string text : {"\xC3", "\xED\xA0\x80", "\xC0\xAF", "12345678abcdefg\xFF"}) {
    const std::string name = fmt::format("p{}", ++number);
    EXPECT_TRUE(reported(store(":" + name, named(name, std::optional(text))),
                         fmt::format("parameter \"{}\" is text that is not UTF-8", name)));
  }
}

TEST_P(Parameters, ACharacterIsReported) {
  EXPECT_TRUE(reported(store("?", 'A'), "parameter 1 is a char"));
  EXPECT_TRUE(reported(store("? + ?", 0, std::optional(U'B')), "parameter 2 is a char"));
  EXPECT_EQ(rows(), strict ? "" : "65,66");
}

TEST_P(Parameters, SmallIntegersBlobsAndUnicodeSayNothing) {
  value(store("? + ?", std::int8_t{1}, std::uint8_t{2}));
  value(store("hex(?)", Blob{std::byte{0xE9}}));
  value(store("?", "naïve 😀 and more"));
  EXPECT_EQ(rows(), "3,E9,naïve 😀 and more");
  EXPECT_EQ(log.text(), "");
}

TEST_P(Parameters, TheLogIsBounded) {
  value(read([](Connection& db) {
    for (int i = 0; i < 1100; ++i) db.execute(fmt::format("SELECT $2, $1, {}", i), 1, 2);
  }));
  EXPECT_EQ(logged("bound by number"), 1000);
  EXPECT_EQ(logged("no more will be"), 1);
}

}  // namespace
}  // namespace copool::test
