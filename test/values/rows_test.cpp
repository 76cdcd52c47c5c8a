#include "values/both_test.hpp"

namespace copool::test {
namespace {

struct Team {
  int id;
  std::string name;

  bool operator==(const Team&) const = default;
};

struct Player {
  int id;
  std::string firstName;
  std::string lastName;

  bool operator==(const Player&) const = default;
};

class RowTypes : public BothTest {
 protected:
  RowTypes() { fill(); }

  void fill() {
    script(R"(CREATE TABLE teams(id int, name text);
              CREATE TABLE players(lastName text, team int, id int, firstName text);
              INSERT INTO teams VALUES (7, 'Engines');
              INSERT INTO players VALUES ('Lovelace', 7, 1, 'Ada'), ('Hopper', NULL, 2, 'Grace'))");
  }

  const Player ada{1, "Ada", "Lovelace"};
  const Player grace{2, "Grace", "Hopper"};
  const Team engines{7, "Engines"};
};

TEST_P(RowTypes, ByNameIgnoresOrderLetterCaseAndExtraColumns) {
  read([&](auto& db) {
    const std::string_view sql = "SELECT * FROM players ORDER BY id";
    const Player first = db.template query_one<ByName<Player>>(sql);
    EXPECT_EQ(first, ada);
    EXPECT_THAT(db.template query_all<ByName<Player>>(sql), ElementsAre(ada, grace));
    for (const Player& player : db.template query<ByName<Player>>(sql)) EXPECT_GT(player.id, 0);

    // The same statement, for another type, which is local and holds a struct.
    struct Name {
      std::string LASTNAME;
    };
    struct Local {
      const std::optional<int> team;
      Name name;
    };
    const Local local = db.template query_one<ByName<Local>>(sql);
    EXPECT_EQ(local.team, 7);
    EXPECT_EQ(local.name.LASTNAME, "Lovelace");
  });
}

TEST_P(RowTypes, ByNameNamesAMissingOrDuplicateColumn) {
  EXPECT_THAT(error_reading<ByName<Team>>("SELECT id FROM teams WHERE id = 0"),
              HasSubstr("no column \"name\" (in \"SELECT id"));
  EXPECT_THAT(error_reading<ByName<Team>>("SELECT * FROM teams, players"),
              HasSubstr("more than one column \"id\""));
  EXPECT_THAT(
      (error_reading<ByName<std::pair<Team, Player>>>("SELECT *, 'x' AS name FROM players")),
      HasSubstr("more than one field \"id\""));
  EXPECT_THAT(error_reading<ByName<Team>>("SELECT 1 AS name, 2 AS id"),
              HasSubstr("column 1 (\"name\")"));
}

TEST_P(RowTypes, ACachedStatementFollowsAChangeOfColumns) {
  const std::string_view sql = "SELECT * FROM teams";
  EXPECT_EQ(one<ByName<Team>>(sql), engines);
  EXPECT_EQ(one<SqlRow>(sql).name(0), "id");
  EXPECT_EQ(one<ByName<Team>>(sql), engines);
  script(R"(DROP TABLE teams; CREATE TABLE teams(city text, name text, id int);
            INSERT INTO teams VALUES ('London', 'Engines', 7))");
  EXPECT_EQ(one<ByName<Team>>(sql), engines);
  EXPECT_EQ(one<SqlRow>(sql).name(0), "city");
  EXPECT_THAT(error_reading<Team>(sql), HasSubstr("returns 3 column(s)"));
}

TEST_P(RowTypes, NestedRowsTakeConsecutiveColumns) {
  const std::string_view join = R"(SELECT p.id, firstName, lastName, t.id, t.name FROM players p
                                   LEFT JOIN teams t ON t.id = p.team ORDER BY p.id)";
  using Pair = std::tuple<Player, std::optional<Team>>;
  EXPECT_THAT(all<Pair>(join), ElementsAre(Pair(ada, engines), Pair(grace, std::nullopt)));

  struct Member {
    Player player;
    Team team;
  };
  EXPECT_THAT(error_reading<Member>(join), HasSubstr("column 4 (\"id\") is NULL"));
  EXPECT_THAT(error_reading<Member>("SELECT 1, 2"), HasSubstr("the type asked for has 5"));
  // A row that is only partly NULL is there, and does not fit.
  EXPECT_THAT(error_reading<Pair>("SELECT 1, 'a', 'b', NULL, 'c'"), HasSubstr("is NULL"));
}

TEST_P(RowTypes, NestedRowsAreFlattenedAsParameters) {
  const std::vector<std::pair<std::optional<Team>, int>> rows{{engines, 3}, {std::nullopt, 4}};
  write([&](auto& db) {
    db.execute_many("INSERT INTO players(team, lastName, id) VALUES ($1, $2, $3)", rows);
  });
  EXPECT_EQ(all<decltype(rows)::value_type>("SELECT team, lastName, id FROM players WHERE id > 2"),
            rows);
}

TEST_P(RowTypes, SwappedColumnsAreAnErrorUnderStrict) {
  for (int run = 0; run < 2; ++run) {
    EXPECT_THAT(error_reading<Player>("SELECT id, lastName, firstName FROM players"),
                AllOf(HasSubstr("column 2"), HasSubstr("into the field \"firstName\"")));
  }
  EXPECT_THAT(error_reading<Player>("SELECT 0, lastName, firstName FROM players WHERE id = 0"),
              HasSubstr("matched by position"));
  EXPECT_THAT(
      (error_reading<std::tuple<int, Player>>("SELECT 0, id, lastName, firstName FROM players")),
      HasSubstr("column 3"));

  // Other names, and a name that is only used for another field, are no sign of a mistake.
  EXPECT_EQ(one<Team>("SELECT team, lastName FROM players WHERE id = 1"), (Team{7, "Lovelace"}));
  EXPECT_EQ(one<Player>("SELECT id, lastName, lastName FROM players WHERE id = 1").firstName,
            "Lovelace");
}

TEST_P(RowTypes, SwappedColumnsAreOtherwiseLoggedOnce) {
  open(/*strict=*/false);
  fill();
  for (int run = 0; run < 2; ++run) {
    EXPECT_EQ(one<Player>("SELECT id, lastName, firstName FROM players WHERE id = 1").firstName,
              "Lovelace");
  }
  const std::string text = log.text();
  EXPECT_THAT(text, AllOf(HasSubstr("both_test.cpp:"), HasSubstr("matched by position")));
  EXPECT_EQ(text.find("matched by position"), text.rfind("matched by position"));
}

TEST_P(RowTypes, ASqlRowOutlivesItsClosureAndConvertsAsAQueryDoes) {
  const auto row = one<SqlRow>(
      "SELECT 1 AS id, 2.5 AS ratio, '2026-01-31' AS day, $1 AS data, NULL AS gap, 3 AS x, 4 AS x",
      Blob(2));
  using Type = SqlRow::Type;
  ASSERT_EQ(row.size(), 7);
  EXPECT_THAT((std::array{row.type(0), row.type(1), row.type("day"), row.type(3), row.type("gap")}),
              ElementsAre(Type::Integer, Type::Real, Type::Text, Type::Blob, Type::Null));
  EXPECT_EQ(row.get<int>("ID"), 1);
  EXPECT_EQ(row.get<double>(0), 1.0);
  EXPECT_EQ(row.get<double>("ratio"), 2.5);
  EXPECT_EQ(row.get<std::chrono::year_month_day>("day").day(), std::chrono::day(31));
  EXPECT_EQ(row.get<Blob>("data"), Blob(2));
  EXPECT_EQ(row.get<std::optional<int>>("gap"), std::nullopt);
  EXPECT_TRUE(row.contains("x") && !row.contains("y"));

  const auto refusal = [](const std::function<void()>& use) -> std::string {
    try {
      use();
    } catch (const SqlError& failure) {
      return failure.what();
    }
    return "it succeeded";
  };
  EXPECT_THAT(refusal([&] { row.get<int>("ratio"); }),
              AllOf(HasSubstr("column 2 (\"ratio\")"), HasSubstr("(in \"SELECT 1 AS id")));
  EXPECT_THAT(refusal([&] { row.get<std::string>("id"); }), HasSubstr("text"));
  EXPECT_THAT(refusal([&] { row.get<int>("gap"); }), HasSubstr("is NULL"));
  EXPECT_THAT(refusal([&] { row.get<int>("x"); }), HasSubstr("more than one column \"x\""));
  EXPECT_THAT(refusal([&] { row.get<int>("y"); }), HasSubstr("no column \"y\""));
  EXPECT_THAT(refusal([&] { row.get<int>(7); }), HasSubstr("none at position 7"));
  EXPECT_THAT(refusal([] { SqlRow().get<int>(0); }), HasSubstr("is empty"));
}

RUN_ON_BOTH(RowTypes);

}  // namespace
}  // namespace copool::test
