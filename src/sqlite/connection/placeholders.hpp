#pragma once

#include <string_view>
#include <vector>

namespace copool::detail {

/// One use of a parameter in SQLite's SQL.
struct Placeholder {
  /// Part of the statement, such as `?`, `?2` or `:name`.
  std::string_view text;
  /// It stands alone in `IN (...)`.
  bool fills_in = false;

  /// False for `?`, and for a number after any sign.
  bool has_name() const noexcept { return text.size() > 1 && (text[1] < '0' || text[1] > '9'); }
};

/// The placeholders outside strings, quoted names and comments, in order.
std::vector<Placeholder> find_placeholders(std::string_view sql);

}  // namespace copool::detail
