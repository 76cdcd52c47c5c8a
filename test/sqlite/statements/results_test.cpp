// A statement gives what the same call in a closure gives, and owns what it needs.

#include "sqlite/statements/statement_test.hpp"

#include <copool/sqlite/blocking_db.hpp>

#include <boost/asio/bind_executor.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/strand.hpp>

namespace copool::test {
namespace {

struct User {
  int id;
  std::string name;
  bool operator==(const User&) const = default;
};

class StatementResults : public StatementTest {
 protected:
  StatementResults() { open_with_users(); }

  /// Expects every run to fail as a closure with the same statement does, and returns that error.
  template <class Statement>
  DbError same_error_as_closure(const Statement& statement) {
    const Result<void> expected = read([&](Connection& db) { statement(db); });
    if (expected) throw std::logic_error("the closure succeeded: " + statement.sql());
    for (int run = 0; run < many_runs; ++run) {
      const auto result = fetch(statement);
      if (result) throw std::logic_error("the statement succeeded: " + statement.sql());
      EXPECT_EQ(result.error().message(), expected.error().message());
      EXPECT_EQ(result.error().kind(), expected.error().kind());
      EXPECT_EQ(result.error().cause(), expected.error().cause());
      EXPECT_EQ(result.error().sqlite_code(), expected.error().sqlite_code());
    }
    return expected.error();
  }
};

TEST_F(StatementResults, AreTheSameOnAReaderAndInPlace) {
  constexpr std::string_view from = "SELECT id, name FROM users WHERE id >= $1";
  for (int run = 0; run < many_runs; ++run) {
    EXPECT_EQ(value(fetch(query_one<User>(from, 7))), (User{7, "user 7"}));
    EXPECT_EQ(value(fetch(query_optional<User>(from, 8))), (User{8, "user 8"}));
    EXPECT_EQ(value(fetch(query_optional<User>(from, 1001))), std::nullopt);
    EXPECT_EQ(value(fetch(query_all<User>(from, 999))),
              (std::vector<User>{{999, "user 999"}, {1000, "user 1000"}}));
  }
  EXPECT_GE(in_place(), 4 * (many_runs - 1));
}

TEST_F(StatementResults, OfWritesAreTheRowsChangedOrReturned) {
  for (int run = 1; run <= many_runs; ++run) {
    EXPECT_EQ(value(await(
                  pool.try_write(execute("UPDATE users SET credit = $2 WHERE id <= $1", 3, run)))),
              3);
    EXPECT_EQ(value(await(pool.try_write(execute("DELETE FROM users WHERE id = $1", 0)))), 0);
    EXPECT_EQ(value(await(
                  pool.try_write(query_one<int>("UPDATE users SET credit = credit + 1 WHERE id = 1 "
                                                "RETURNING credit")))),
              run + 1);
    EXPECT_EQ(value(await(pool.try_write(credit_of(2)))), run);
  }
}

TEST_F(StatementResults, HaveTheErrorsOfAClosureAfterTheStatementHasProvedQuick) {
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  EXPECT_EQ(same_error_as_closure(credit_of(0)).cause(), DbError::Cause::NoRows);

  const auto magnitude = [](const auto&... args) {
    return query_one<int>("SELECT abs($1)", args...);
  };
  const auto fails_with = [&](const auto& statement, const char* text) {
    // Each failure in place makes the statement prove itself for longer.
    for (int run = 0; !comes_to_run_in_place(magnitude(1)); ++run) ASSERT_LT(run, 200);
    EXPECT_THAT(same_error_as_closure(statement).message(), ::testing::HasSubstr(text));
  };
  fails_with(magnitude(INT64_MIN), "integer overflow");
  fails_with(magnitude(nullptr), "NULL");
  fails_with(magnitude(1, 2), "parameter");
}

TEST_F(StatementResults, OfMistakesAreErrorsThatNameTheCause) {
  const auto error_of = [&](std::string_view text) {
    return same_error_as_closure(execute(text)).message();
  };
  using ::testing::HasSubstr;
  EXPECT_THAT(error_of("DELETE FROM users"), HasSubstr("read-only, as in try_read"));
  EXPECT_THAT(error_of("SELECT 1; SELECT 2"), HasSubstr("a second statement follows"));
  EXPECT_THAT(error_of("SELECT * FROM missing"), HasSubstr("no such table: missing"));
  EXPECT_THAT(error_of(" -- nothing"), HasSubstr("no statement"));
  EXPECT_THAT(error_of("BEGIN"), HasSubstr("BEGIN is refused"));

  EXPECT_TRUE(fails(await(pool.try_write(execute("DELETE FROM users; DELETE FROM t"))),
                    DbError::Sql, "a second statement follows"));
  EXPECT_EQ(ask("SELECT count(*) FROM users"), "1000");
}

TEST_F(StatementResults, FollowAChangeOfSchema) {
  const auto width = [&] {
    return value(fetch(query_one<SqlRow>("SELECT * FROM users WHERE id = 1"))).size();
  };
  for (int run = 0; run < many_runs; ++run) EXPECT_EQ(width(), 3);
  const std::uint64_t before = in_place();
  ASSERT_GT(before, 0);

  Outsider(file).run("ALTER TABLE users ADD COLUMN age");
  EXPECT_EQ(width(), 4);
  EXPECT_EQ(in_place(), before) << "only a reader may load the schema";
  for (int run = 0; run < many_runs; ++run) EXPECT_EQ(width(), 4);
  EXPECT_GT(in_place(), before);
}

TEST_F(StatementResults, ComeFromCopiesOfTheTextAndOfEveryKindOfArgument) {
  std::string text = "SELECT id, name FROM users WHERE id = :id AND name = :name";
  User user{5, "user 5"};
  std::string name = "name";
  std::vector ids{3, 4};
  const std::array statements{
      query_all<User>(text, fields(user)),
      query_all<User>(text, named("id", 5), named(name, std::string_view(user.name))),
      query_all<User>("SELECT id, name FROM users WHERE id = ? AND name = ?",
                      SqlArgs().add(5, user.name.c_str())),
      query_all<User>("SELECT id, name FROM users WHERE id - 2 IN ($1) AND id = 5", list(ids))};
  for (std::string* const used : {&text, &user.name, &name}) std::ranges::fill(*used, 'x');
  std::ranges::fill(ids, 0);

  for (const auto& statement : statements) {
    EXPECT_TRUE(comes_to_run_in_place(statement)) << statement.sql();
    EXPECT_EQ(value(fetch(statement)), (std::vector<User>{{5, "user 5"}})) << statement.sql();
  }
}

TEST_F(StatementResults, ReachACallbackAfterItsTemporariesAreGone) {
  Hold hold;
  auto holder = hold_writer(hold);
  std::optional<Result<std::int64_t>> changed;
  pool.async_write(execute(std::string("INSERT INTO t VALUES (?)"), std::string(40, 'a')),
                   [&](Result<std::int64_t> result) { changed = std::move(result); });
  hold.release.open();
  run_until([&] { return changed.has_value(); });
  EXPECT_EQ(value(*changed), 1);
  EXPECT_EQ(rows(), std::string(40, 'a'));
}

TEST_F(StatementResults, NeverReachAHandlerInsideTheInitiatingCall) {
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  const auto strand = asio::make_strand(io);
  const std::uint64_t before = in_place();
  bool initiating = false;
  int handled = 0;
  const auto handler = [&](const Result<int>& credit) {
    EXPECT_FALSE(initiating);
    EXPECT_EQ(value(credit), 20);
    ++handled;
  };
  // From inside the loop, where a dispatch would run at once.
  asio::post(strand, [&] {
    initiating = true;
    clock->advance(1ms);
    pool.async_read(credit_of(2), handler);
    clock->advance(1ms);
    pool.async_read(credit_of(2), asio::bind_executor(strand, [&](const Result<int>& credit) {
                      EXPECT_TRUE(strand.running_in_this_thread());
                      handler(credit);
                    }));
    clock->advance(1ms);
    asio::co_spawn(io, pool.try_read(credit_of(2)),
                   [&](const std::exception_ptr&, const Result<int>& credit) { handler(credit); });
    initiating = false;
  });
  run_until([&] { return handled == 3; });
  EXPECT_EQ(in_place(), before + 3);
}

TEST_F(StatementResults, AreNotComputedUntilTheCallIsAwaited) {
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  auto lazy = pool.try_read(credit_of(1));
  value(write(sql("UPDATE users SET credit = 7 WHERE id = 1")));
  EXPECT_EQ(value(await(std::move(lazy))), 7);
}

TEST_F(StatementResults, ComeFromTheBestEffortReadAndABlockingDbToo) {
  EXPECT_EQ(await(pool.read(credit_of(3))), 30);
  EXPECT_EQ(await(pool.read(credit_of(0))), std::nullopt);
  EXPECT_EQ(logged("failed"), 1);

  const BlockingDb db(file, options);
  EXPECT_EQ(value(db.try_write(execute("UPDATE users SET credit = $2 WHERE id = $1", 3, 5))), 1);
  EXPECT_EQ(value(db.try_read(credit_of(3))), 5);
}

struct Unnamed {
  std::pair<int, int> both;
};

TEST_F(StatementResults, ExecuteManyRefusesNamedParametersForStructsWithoutFieldNames) {
  const std::vector<Unnamed> pairs{{{1, 2}}};
  EXPECT_TRUE(fails(
      write([&](Connection& db) { db.execute_many("INSERT INTO t VALUES (:b - :a)", pairs); }),
      DbError::Sql, "write $1, $2"));
  value(write([&](Connection& db) { db.execute_many("INSERT INTO t VALUES ($2 - $1)", pairs); }));
  EXPECT_EQ(rows(), "1");
}

}  // namespace
}  // namespace copool::test
