#pragma once

#include <copool/core/detail/param.hpp>

#include <span>
#include <string>
#include <string_view>

namespace copool::detail {

/// `sql` from its first statement on: without leading space, comments, semicolons or a BOM.
std::string_view skip_trivia(std::string_view sql);

/// The script as it would be had it been saved with LF line ends. A CRLF inside quotes is data,
/// and stays, unless the script's own lines end that way.
std::string with_plain_line_ends(std::string_view script);

/// Whether the character can be part of an unquoted name.
bool is_name_character(char c) noexcept;

/// Takes the next word, quoted name, string or other character from `sql`. Empty at the end.
std::string_view take_token(std::string_view& sql);

/// Whether two names or keywords are the same to SQLite, which ignores the case of ASCII letters.
bool same_name(std::string_view a, std::string_view b);
bool starts_with_keyword(std::string_view sql, std::string_view keyword);

/// `name` as an SQL identifier, and `text` as an SQL string.
std::string quote_name(std::string_view name);
std::string quote_text(std::string_view text);
/// The name that a token stands for, in any of SQLite's quotes or none.
std::string unquoted(std::string_view token);

/// SQLite's message with "?" wherever it quotes from a bound text, as JSON and FTS errors do.
std::string redact(std::string message, std::span<const Param> params);

}  // namespace copool::detail
