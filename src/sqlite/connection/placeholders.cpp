#include "sqlite/connection/placeholders.hpp"

#include "sqlite/connection/sql_text.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

/// The length of the placeholder that `sql` starts with, or zero.
std::size_t placeholder_length(std::string_view sql) {
  if (sql.starts_with('?')) return std::min(sql.find_first_not_of("0123456789", 1), sql.size());
  if (sql.empty() || !std::string_view(":@$#").contains(sql.front())) return 0;

  // As in Tcl, a name may hold "::" and end with a part in parentheses.
  std::size_t end = 1;
  bool has_word = false;
  while (end < sql.size()) {
    if (is_name_character(sql[end])) {
      has_word = true;
      ++end;
    } else if (sql.substr(end).starts_with("::")) {
      end += 2;
    } else {
      if (sql[end] == '(' && has_word) end = std::min(sql.find(')', end), sql.size() - 1) + 1;
      break;
    }
  }
  return has_word ? end : 0;
}

}  // namespace

std::vector<Placeholder> find_placeholders(std::string_view sql) {
  std::vector<Placeholder> found;
  std::string_view previous;
  bool opened_in = false;
  while (!(sql = skip_trivia(sql)).empty()) {
    const std::size_t length = placeholder_length(sql);
    const std::string_view token = length > 0 ? sql.substr(0, length) : take_token(sql);
    sql.remove_prefix(length);
    if (length > 0) found.push_back({token, opened_in && skip_trivia(sql).starts_with(')')});
    opened_in = token == "(" && same_name(previous, "IN");
    previous = token;
  }
  return found;
}

}  // namespace copool::detail
