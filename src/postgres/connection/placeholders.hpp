#pragma once

// Turns `:name` and lists into what the server knows: `$1` and arrays. Only placeholders and the
// word IN before a list are replaced, and nothing from an argument enters the text.

#include <copool/core/detail/param.hpp>

#include <optional>
#include <vector>

namespace copool::detail {

struct RewrittenSql {
  std::string text;
  /// If the arguments are named: the position of the one for `$1`, for `$2` and so on.
  std::optional<std::vector<std::size_t>> positions;
};

/// Whether any argument has a name or is a list.
bool needs_rewriting(Params params) noexcept;

/// `backslash_escapes` is for a server whose `standard_conforming_strings` is off.
/// Throws `SqlError` if the arguments do not match the names, or a list is not alone in `IN (...)`.
RewrittenSql rewrite_placeholders(std::string_view sql, Params params, bool backslash_escapes);

/// The position of the first of `count` arguments whose `$n` is not in the statement.
std::optional<std::size_t> find_unused_argument(std::string_view sql, std::size_t count,
                                                bool backslash_escapes);

/// Whether the statement has a `:name` and no `$1`.
bool has_named_placeholders(std::string_view sql, bool backslash_escapes);

}  // namespace copool::detail
