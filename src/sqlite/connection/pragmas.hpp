#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace copool::detail {

/// What is known of one of SQLite's pragmas.
struct Pragma {
  /// What it changes when it is given an argument.
  enum class Scope : std::uint8_t {
    Nothing,      ///< The argument is a question or a task.
    Data,         ///< A value in the file's header, which is written like any other.
    Format,       ///< The file's layout. The connection may keep it until the next VACUUM.
    Connection,   ///< A setting of the connection.
    Transaction,  ///< A setting that SQLite clears when the transaction ends.
  };
  enum class Argument : std::uint8_t { None, Any, Boolean, Int32, Int64, PageSize, Word };

  std::string_view name;
  Scope scope;
  Argument argument;
  /// Keywords that it takes, besides what `argument` allows. Separated by ", ".
  std::string_view words = {};
};

/// Null for a name that is misspelt, or newer than this list.
const Pragma* find_pragma(std::string_view name);

/// A PRAGMA statement of the user's.
struct PragmaUse {
  /// "PRAGMA name", for a message.
  std::string describe() const { return "PRAGMA " + name; }
  bool is(std::string_view known_name) const {
    return known != nullptr && known->name == known_name;
  }
  /// The query for the current value of the pragma `other`, in the same schema.
  std::string query(std::string_view other) const;

  /// What a valid argument looks like, if this one is not. SQLite reads a bad one as zero, or skips
  /// the statement, and reports no error.
  std::optional<std::string> expected_argument() const;
  /// The argument as SQLite reads a boolean.
  bool turns_on() const;
  /// Whether `current`, which SQLite gave for the pragma, is what the argument asks for.
  bool matches(std::string_view current) const;

  const Pragma* known = nullptr;
  std::string name;
  std::optional<std::string> value;
  std::string schema;
  /// For `foreign_keys`: it asks for a change inside a transaction, where SQLite makes none.
  bool ignored = false;
};

}  // namespace copool::detail
