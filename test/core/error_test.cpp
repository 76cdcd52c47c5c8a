#include <copool/core/error.hpp>

#include <copool/core/detail/closure.hpp>
#include <copool/core/detail/cursor.hpp>

#include <gtest/gtest.h>
#include <spdlog/fmt/fmt.h>

#include <sstream>

namespace copool {
namespace {

TEST(Error, StreamsAndFormatsAsKindThenMessage) {
  const DbError error(DbError::Busy, "locked {x}");
  std::ostringstream out;
  out << error;
  EXPECT_EQ(out.str(), "Busy: locked {x}");
  EXPECT_EQ(fmt::format("{} / {:>6}", error, error.kind()), "Busy: locked {x} /   Busy");
  EXPECT_EQ(fmt::to_string(error), "Busy: locked {x}");

  out.str("");
  out << DbError::Cause::ForeignKey;
  EXPECT_EQ(out.str(), "ForeignKey");
  EXPECT_EQ(fmt::to_string(DbError::Cause::NoRows), "NoRows");
}

TEST(Error, ItsCodeComparesWithItsKindAndIsNeverSuccess) {
  const std::error_code code = DbError(DbError::Closed, "").code();
  EXPECT_TRUE(code);
  EXPECT_EQ(code, DbError::Closed);
  EXPECT_NE(code, DbError::Timeout);
  EXPECT_EQ(code.message(), "Closed");
}

TEST(Error, ContextKeepsTheDetails) {
  const DbError error = DbError(DbError::Other, "disk")
                            .with_sqlite_code(10)
                            .with_outcome_unknown()
                            .with_context("a.db");
  EXPECT_EQ(error.message(), "a.db: disk");
  EXPECT_EQ(error.sqlite_code(), 10);
  EXPECT_TRUE(error.outcome_unknown());
}

TEST(Error, AStatementIsQuotedOnOneLineAndCutBetweenCharacters) {
  EXPECT_EQ(detail::in_statement("\n SELECT\r\n\t1 "), " (in \"SELECT 1\")");
  const std::string start(199, 'x');
  EXPECT_EQ(detail::in_statement(start + "ééé"), " (in \"" + start + "é...\")");
}

}  // namespace
}  // namespace copool
