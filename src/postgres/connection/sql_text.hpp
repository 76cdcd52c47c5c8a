#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

// The inner namespace keeps these apart from the functions of the same names for SQLite.
namespace copool::detail::inline pg_sql {

enum class StatementKind : std::uint8_t {
  Query,       ///< SELECT or WITH, which takes the transaction's snapshot.
  Preamble,    ///< LOCK, or a SET that leaves the transaction's mode alone. It needs no snapshot.
  Begin,       ///< BEGIN or START.
  Commit,      ///< COMMIT, END or PREPARE TRANSACTION.
  Rollback,    ///< ROLLBACK or ABORT, but not to a savepoint.
  Chain,       ///< COMMIT or ROLLBACK with AND CHAIN.
  Standalone,  ///< It may refuse to run in a transaction block, as VACUUM does.
  Other,
};

StatementKind classify(std::string_view sql);

/// Whether a statement of this kind begins or ends a transaction.
constexpr bool controls_transaction(StatementKind kind) noexcept {
  return kind >= StatementKind::Begin && kind <= StatementKind::Chain;
}

/// Whether `text` holds `upper_case` in any letter case, also in quotes or in a longer word.
bool mentions(std::string_view text, std::string_view upper_case);

/// Whether the statement may send a notification, by itself or through a function that it names.
bool may_notify(std::string_view sql);

/// Whether the statement shows that it changes a setting beyond its transaction.
bool sets_for_session(std::string_view sql);

/// Whether the statement fires deferred triggers: a COMMIT in any spelling, or SET CONSTRAINTS.
bool fires_deferred_triggers(std::string_view sql);

/// Whether the statement may change which table a name stands for.
bool touches_search_path(std::string_view sql);

/// The words, quoted pieces and single signs of `sql`, without space and comments.
std::vector<std::string_view> split_tokens(std::string_view sql, bool backslash_escapes);

/// The statements of a script, without the empty ones. The server refuses a piece that holds two,
/// so a mistake here gives an error, and never lets a statement past `classify`.
/// `backslash_escapes` is for a server whose `standard_conforming_strings` is off.
std::vector<std::string_view> split_script(std::string_view script, bool backslash_escapes = false);

/// The names in a list such as `a, "B"`, as the server reads it. Nothing if it is malformed.
std::optional<std::vector<std::string>> split_names(std::string_view list);

/// Each run of words that dots join in `text`, such as `app.tenant`.
std::vector<std::string_view> dotted_names(std::string_view text);

/// The name in double quotes, so that it can only be a name.
std::string quote_name(std::string_view name);

std::string to_lower(std::string_view text);

/// Whether the character can be part of an unquoted name.
bool is_word_character(char c) noexcept;

/// Trims the text, and makes each run of white space in it one space.
std::string one_line(std::string_view text);

}  // namespace copool::detail::inline pg_sql
