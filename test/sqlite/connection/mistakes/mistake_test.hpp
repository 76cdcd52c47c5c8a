#pragma once

#include "sqlite/db_test.hpp"

namespace copool::test {

using ::testing::HasSubstr;

/// Runs each test with and without the option `strict`.
class MistakeTest : public DbTest, public ::testing::WithParamInterface<bool> {
 protected:
  MistakeTest() { options.strict = strict; }

  /// Whether `result` is an error with `text` under `strict`, and otherwise a success after which
  /// `text` is in the log once.
  ::testing::AssertionResult reported(const Result<void>& result, std::string_view text) {
    if (strict) return fails(result, result ? DbError::Sql : result.error().kind(), text);
    if (!result) return ok(result);
    if (logged(text) == 1) return ::testing::AssertionSuccess();
    return ::testing::AssertionFailure() << "the log has: " << log.text();
  }

  const bool strict = GetParam();
};

#define WITH_AND_WITHOUT_STRICT(Suite)                         \
  INSTANTIATE_TEST_SUITE_P(Mistakes, Suite, ::testing::Bool(), \
                           [](const auto& each) { return each.param ? "Strict" : "Default"; })

}  // namespace copool::test
