#pragma once

#include "torture/torture.hpp"

namespace copool::test {

/// One statement of a generated closure.
struct GeneratedStatement {
  std::string sql;
  /// For `$1`, `$2` and so on. There are none or two.
  std::vector<int> arguments = {};
  /// The closure catches its error and carries on.
  bool caught = false;
  /// It runs in `savepoint`, whose function then throws if this is true.
  std::optional<bool> savepoint_fails = std::nullopt;
};

struct GeneratedCall {
  enum class Kind : std::uint8_t { Read, Write, Batched, WithoutTransaction };
  enum class Ending : std::uint8_t { Returns, Throws, ReturnsDbError, ReturnsOwnError };

  std::string describe() const;

  Kind kind = Kind::Write;
  Ending ending = Ending::Returns;
  std::vector<GeneratedStatement> statements = {};
};

/// The schema that generated SQL starts from.
extern const std::string_view generated_schema;

/// A call of ordinary SQL, some of which fails. In it, `FOLDER` stands for a folder for files.
GeneratedCall generate_call(Dice& dice);

}  // namespace copool::test
