#include "values/both_test.hpp"

#include <boost/asio/post.hpp>
#include <numeric>
#include <set>

namespace copool::test {
namespace {

struct Person {
  int id;
  std::string name;
  std::optional<int> age;

  bool operator==(const Person&) const = default;
};

class Arguments : public BothTest {
 protected:
  Arguments() {
    script(R"(CREATE TABLE people(id int PRIMARY KEY, name text NOT NULL, age int);
              INSERT INTO people VALUES (1, 'Ada', 36), (2, 'Grace', NULL), (3, 'Alan', 41))");
  }

  template <class... Args>
  std::vector<int> ids_where(std::string_view condition, const Args&... args) {
    return all<int>(fmt::format("SELECT id FROM people WHERE {} ORDER BY id", condition), args...);
  }
};

TEST_P(Arguments, AreMatchedByNumberOrByName) {
  EXPECT_THAT(ids_where("name = $2 OR id = $1 OR age = $1", 1, "Alan"), ElementsAre(1, 3));
  EXPECT_THAT(
      ids_where("name = :name OR id=:id OR age = :id", named("id", 1), named(":name", "Alan")),
      ElementsAre(1, 3));
  EXPECT_THAT(all<int>("SELECT id FROM people ORDER BY id LIMIT:n", named("n", 1)), ElementsAre(1));
}

TEST_P(Arguments, InStringsAndCommentsAreLeftAlone) {
  using Texts = std::tuple<std::string, std::string>;
  EXPECT_EQ(one<Texts>(R"(SELECT ':b '' IN (:ids)' AS ":c", -- :d IN (:ids)
                          name /* :e $1 */ FROM people WHERE id IN /* ( */ ( :ids ))",
                       named("ids", list({2}))),
            Texts(":b ' IN (:ids)", "Grace"));
}

TEST_P(Arguments, ThatDoNotMatchTheNamesAreErrors) {
  const std::string_view sql = "SELECT :a + :b";
  EXPECT_THAT(error_reading<int>(sql, named("a", 1)),
              HasSubstr("none is for the parameter \":b\""));
  EXPECT_THAT(error_reading<int>(sql, named("a", 1), named("B", 1)),
              HasSubstr("no parameter \"B\""));
  EXPECT_THAT(error_reading<int>(sql, named("a", 1), named("a", 1)), HasSubstr("given twice"));
  EXPECT_THAT(error_reading<int>(sql, named("a", 1), 2), HasSubstr("cannot be mixed"));
  // An error shows the statement as it was written.
  EXPECT_THAT(error_reading<int>("SELECT nothing_here WHERE 1 IN (:a)", named("a", list({1}))),
              HasSubstr("(in \"SELECT nothing_here WHERE 1 IN (:a)\")"));
  EXPECT_THAT(error_reading<int>("SELECT 'x' WHERE 1 IN ($1)", list({1})),
              HasSubstr("(in \"SELECT 'x' WHERE 1 IN ($1)\")"));
}

TEST_P(Arguments, AListMayHaveAnyLength) {
  for (const int length : {0, 1, 2, 100'000}) {
    std::vector<std::int64_t> ids(static_cast<std::size_t>(length));
    std::ranges::generate(ids, [id = 0]() mutable { return ++id; });
    EXPECT_EQ(std::ssize(ids_where("id IN ($1)", list(ids))), std::min(length, 3));
    EXPECT_EQ(std::ssize(ids_where("id not in($1)", list(ids))), 3 - std::min(length, 3));
  }
}

TEST_P(Arguments, AListComparesAsItsItemsWould) {
  const std::set<std::string> names{"Ada", "'); DROP TABLE people; --", "\",\"Alan", "NULL"};
  EXPECT_THAT(ids_where("id > $2 AND name IN ($1) OR id IN ($3)", list(names), 0, list({2, 2})),
              ElementsAre(1, 2));
  const std::vector<std::optional<int>> ages{36, std::nullopt};
  EXPECT_THAT(ids_where("age IN ($1)", list(ages)), ElementsAre(1));
  EXPECT_THAT(ids_where("age NOT IN ($1)", list(ages)), IsEmpty());
  EXPECT_THAT(ids_where("id IN ($1)", list({INT64_MAX, std::int64_t{3}})), ElementsAre(3));
  EXPECT_THAT(ids_where("id IN (:not) AND NOT id IN (:in)", named("in", list({1})),
                        named("not", list({1.0, 2.0, 2.5}))),
              ElementsAre(2));
}

TEST_P(Arguments, AListUsesTheIndex) {
  std::vector<Person> many;
  for (int id = 4; id < 20'000; ++id) many.push_back({id, "x", id});
  write([&](auto& db) { db.execute_many("INSERT INTO people VALUES ($1, $2, $3)", many); });
  script("ANALYZE");
  std::string plan;
  for (const SqlRow& step :
       all<SqlRow>(fmt::format("EXPLAIN {} SELECT * FROM people WHERE id IN ($1)",
                               on_sqlite() ? "QUERY PLAN" : ""),
                   list({1, 500, 9000}))) {
    plan += step.get<std::string>(step.size() - 1);
  }
  EXPECT_THAT(plan, HasSubstr(on_sqlite() ? "SEARCH people USING INDEX" : "Index Scan"));
}

TEST_P(Arguments, ListsOfManyLengthsShareTheirStatements) {
  std::vector<int> ids;
  const auto prepared_after = [&](int lists) {
    int prepared = 0;
    read([&]<class Db>(Db& db) {
      for (int i = 0; i < lists; ++i) {
        ids.push_back(i);
        db.execute("SELECT * FROM people WHERE id IN ($1)", list(ids));
      }
      if constexpr (std::same_as<Db, Connection>) {
        for (sqlite3_stmt* one = nullptr; (one = sqlite3_next_stmt(db.native_handle(), one));) {
          prepared += std::string_view(sqlite3_sql(one)).contains("people");
        }
      } else {
        prepared = db.template query_one<int>(
            "SELECT count(*) FROM pg_prepared_statements WHERE statement ~ 'pe[o]ple'");
      }
    });
    return prepared;
  };
  const int at_first = prepared_after(1);
  EXPECT_LE(at_first, 2);
  EXPECT_EQ(prepared_after(300), at_first);
}

TEST_P(Arguments, AListOutlivesItsRangeInALazyQuery) {
  read([](auto& db) {
    auto rows = db.template query<int>("SELECT id FROM people WHERE id IN ($1) ORDER BY id",
                                       list(std::vector{3, 1}));
    std::vector<int> ids;
    for (const int id : rows) ids.push_back(id);
    EXPECT_THAT(ids, ElementsAre(1, 3));
  });
}

TEST_P(Arguments, AListElsewhereThanInIsAnError) {
  for (const char* condition : {"id = $1", "id IN ($1, 2)", "id IN (2, $1)", "abs($1) > 0",
                                "id IN ($1) OR age = $1", "id IN (SELECT $1)"}) {
    EXPECT_THAT(
        error_reading<int>(fmt::format("SELECT 1 FROM people WHERE {}", condition), list({1})),
        HasSubstr("parameter 1 is a list, which can only stand alone in IN"));
  }
  const std::string_view sql = "SELECT 1 WHERE 'a' IN ($1)";
  EXPECT_THAT(error_reading<int>(sql, list({std::vector{1}})),
              HasSubstr("itself a list or an array"));
  EXPECT_THAT(error_reading<int>(sql, list({"caf\xE9"})),
              HasSubstr("an item of parameter 1 is text that is not UTF-8"));
}

TEST_P(Arguments, SqlArgsOwnsWhatItIsGiven) {
  SqlArgs copy;
  {
    SqlArgs args;
    const std::string name(40, 'n');
    args.add(named(name, std::string("Grace"))).add(named("ids", list({1})));
    args.add(fields(Person{3, std::string(40, 'x'), 0}));
    copy = args;
  }
  EXPECT_EQ(copy.size(), 5);
  EXPECT_THAT(ids_where(fmt::format("name IN (:{}, :name) OR id IN (:ids) OR id = :id",
                                    std::string(40, 'n')),
                        copy),
              ElementsAre(1, 2, 3));
}

TEST_P(Arguments, SqlArgsIsTheSameAsItsArguments) {
  SqlArgs args;
  EXPECT_THAT(ids_where("id = 1", args), ElementsAre(1));
  args.add(2).add(args);
  using Four = std::tuple<int, int, int, int>;
  EXPECT_EQ(one<Four>("SELECT $1, $2, $3, $4", 1, args, 3), Four(1, 2, 2, 3));
}

TEST_P(Arguments, FieldsAreBoundByNameAndNeedNotAllBeUsed) {
  const Person edsger{4, "Edsger", std::nullopt};
  execute("INSERT INTO people(name, age, id) VALUES (:name, :age, :id)", fields(edsger));
  EXPECT_EQ(one<Person>("SELECT * FROM people WHERE id = 4"), edsger);
  EXPECT_EQ(execute("UPDATE people SET age = :years WHERE id = :id",
                    fields(Person{4, "not UTF-8 \xE9, and not used", 0}), named("years", 72)),
            1);
  EXPECT_THAT(error_reading<int>("SELECT :id + :height", fields(edsger)), HasSubstr("\":height\""));
  EXPECT_THAT(error_reading<int>("SELECT :id", fields(edsger), named("id", 1)), HasSubstr("twice"));
  EXPECT_THAT(error_reading<int>("SELECT $1", fields(edsger)), HasSubstr("arguments are named"));
}

TEST_P(Arguments, ExecuteManyTakesStructsTuplesValuesAndSqlArgs) {
  write([](auto& db) {
    const std::vector<Person> people{{4, "d", 4}, {5, "e", std::nullopt}, {6, "f", 6}};
    EXPECT_EQ(db.execute_many("INSERT INTO people VALUES ($1, $2, $3)", people), 3);
    // By name, although the order differs.
    EXPECT_EQ(db.execute_many("UPDATE people SET age = :id WHERE name = :name", people), 3);
    const std::array renames{std::tuple(4, "D"), std::tuple(99, "none"), std::tuple(5, "E")};
    EXPECT_EQ(db.execute_many("UPDATE people SET name = $2 WHERE id = $1", renames), 2);
    EXPECT_EQ(db.execute_many("DELETE FROM people WHERE id = $1", std::set{1, 6}), 2);
    EXPECT_EQ(db.execute_many("DELETE FROM people WHERE id = $1", std::vector<int>()), 0);
    const std::vector<SqlArgs> sets{SqlArgs().add(99), SqlArgs().add(list({2, 3})),
                                    SqlArgs().add(98)};
    EXPECT_EQ(db.execute_many("DELETE FROM people WHERE id IN ($1) RETURNING id", sets), 2);
  });
  EXPECT_THAT(all<Person>("SELECT * FROM people ORDER BY id"),
              ElementsAre(Person{4, "D", 4}, Person{5, "E", 5}));
}

TEST_P(Arguments, ExecuteManyIsAllOrNothingAndNamesTheRowThatFailed) {
  std::vector<Person> people;
  for (int id = 100; id < 10'100; ++id) people.push_back({id, "hunter2", std::nullopt});
  const std::string_view insert = "INSERT INTO people VALUES ($1, $2, $3)";
  for (const bool transaction : {true, false}) {
    for (const std::size_t row : {1U, 2U, 9000U}) {
      for (const Person& bad : {Person{1, "hunter2", 0}, Person{99, "hunter2\xE9", 0}}) {
        const Person good = std::exchange(people[row - 1], bad);
        const auto carry_on = [&](auto& db) {
          try {
            db.execute_many(insert, people);
            ADD_FAILURE();
          } catch (const SqlError& failure) {
            EXPECT_EQ(failure.cause() == DbError::Cause::Unique, bad.id == 1);
            EXPECT_THAT(failure.what(), AllOf(::testing::StartsWith(fmt::format("row {}: ", row)),
                                              HasSubstr(insert), Not(HasSubstr("hunter2"))));
          }
          EXPECT_EQ(db.template query_one<int>("SELECT count(*) FROM people"), 3);
        };
        EXPECT_TRUE(ok(try_write(carry_on, {.transaction = transaction})));
        people[row - 1] = good;
      }
    }
  }
  EXPECT_TRUE(ok(try_write([&](auto& db) { EXPECT_EQ(db.execute_many(insert, people), 10'000); },
                           {.transaction = false})));
  EXPECT_EQ(count("people"), 10'003);
}

/// The numbers from 100 on, without end. It calls `on_each` before it returns one.
struct Numbers {
  using value_type = int;
  using difference_type = std::ptrdiff_t;

  Numbers begin() const { return *this; }
  std::unreachable_sentinel_t end() const { return {}; }
  bool operator==(std::unreachable_sentinel_t) const { return false; }
  int operator*() const {
    on_each(number);
    return number;
  }
  void operator++() { ++number; }

  std::function<void(int)> on_each;
  int number = 100;
};

TEST_P(Arguments, ExecuteManyStopsAtAThrowOrATimeout) {
  const std::string_view insert = "INSERT INTO people(id, name) VALUES ($1, 'x')";
  const Numbers throwing{[](int number) {
    if (number == 150) throw std::runtime_error("no more");
  }};
  EXPECT_TRUE(fails(try_write([&](auto& db) { db.execute_many(insert, throwing); }),
                    DbError::Interact, "no more"));

  const Numbers slow{[&](int number) {
    if (number == 150) asio::post(io, [&] { clock->advance(2s); });
  }};
  EXPECT_TRUE(fails(try_write([&](auto& db) { db.execute_many(insert, slow); }, {.timeout = 1s}),
                    DbError::Timeout));
  EXPECT_EQ(count("people"), 3);
}

TEST_P(Arguments, ExecuteManyCanReadItsRowsFromAQuery) {
  write([](auto& db) {
    db.execute("CREATE TABLE copies(id int, name text, age int)");
    EXPECT_EQ(db.execute_many("INSERT INTO copies VALUES (:id, :name, :age)",
                              db.template query<Person>("SELECT * FROM people")),
              3);
  });
  EXPECT_EQ(all<Person>("SELECT * FROM copies"), all<Person>("SELECT * FROM people"));
}

RUN_ON_BOTH(Arguments);

}  // namespace
}  // namespace copool::test
