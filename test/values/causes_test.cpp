#include "values/both_test.hpp"

namespace copool::test {
namespace {

using Cause = DbError::Cause;

class Causes : public BothTest {
 protected:
  Causes() {
    script(R"(
      CREATE TABLE owners(id integer PRIMARY KEY, name text NOT NULL UNIQUE,
                          age int CONSTRAINT adult CHECK (age >= 18), size int CHECK (size > 0));
      CREATE UNIQUE INDEX one_spelling ON owners(lower(name));
      CREATE TABLE pets(tag text PRIMARY KEY, owner int REFERENCES owners ON DELETE RESTRICT,
                        sitter int REFERENCES owners DEFERRABLE INITIALLY DEFERRED);
      INSERT INTO owners VALUES (1, 'Ada', 36, 1);
      INSERT INTO pets VALUES ('Rex', 1, 1))");
  }

  DbError failure_of(std::string_view sql) {
    const Result<void> result = try_write([&](auto& db) { db.execute(sql); });
    return result ? DbError(DbError::Other, "it succeeded") : result.error();
  }
};

TEST_P(Causes, AreTheSameOnEachDatabase) {
  for (const auto& [sql, cause] :
       {std::pair("INSERT INTO owners(id, name) VALUES (1, 'Grace')", Cause::Unique),
        {"INSERT INTO owners(id, name) VALUES (2, 'Ada')", Cause::Unique},
        {"INSERT INTO pets(tag) VALUES ('Rex')", Cause::Unique},
        {"INSERT INTO pets VALUES ('Tom', 9, 1)", Cause::ForeignKey},
        {"INSERT INTO pets VALUES ('Tom', 1, 9)", Cause::ForeignKey},
        {"DELETE FROM owners", Cause::ForeignKey},
        {"UPDATE owners SET name = NULL", Cause::NotNull},
        {"UPDATE owners SET age = 1", Cause::Check},
        {"SELECT * FROM nowhere", Cause::Other}}) {
    const DbError error = failure_of(sql);
    EXPECT_EQ(error.kind(), DbError::Sql) << error;
    EXPECT_EQ(error.cause(), cause) << error;
  }
}

TEST_P(Causes, NoRowsIsKnownInsideAndOutsideTheClosure) {
  const Result<void> result = try_read([](auto& db) {
    try {
      db.template query_one<int>("SELECT id FROM owners WHERE id = 9");
    } catch (const SqlError& failure) {
      EXPECT_EQ(failure.cause(), Cause::NoRows);
      EXPECT_EQ(failure.constraint(), "");
      throw;
    }
  });
  ASSERT_TRUE(fails(result, DbError::Sql));
  EXPECT_EQ(result.error().with_context("more").cause(), Cause::NoRows);
}

TEST_P(Causes, TheConstraintIsNamedWhereTheDatabaseNamesIt) {
  EXPECT_EQ(failure_of("UPDATE owners SET age = 1").constraint(), "adult");
  EXPECT_EQ(failure_of("INSERT INTO owners(id, name) VALUES (2, 'ADA')").constraint(),
            "one_spelling");
  EXPECT_EQ(failure_of("UPDATE owners SET size = 0").constraint(),
            on_sqlite() ? "" : "owners_size_check");
  EXPECT_EQ(failure_of("DELETE FROM owners").constraint(), on_sqlite() ? "" : "pets_owner_fkey");
}

RUN_ON_BOTH(Causes);

}  // namespace
}  // namespace copool::test
