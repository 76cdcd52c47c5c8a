#include "postgres/connection/placeholders.hpp"

#include "core/values/binding.hpp"
#include "postgres/connection/sql_text.hpp"

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <charconv>

namespace copool::detail {
namespace {

struct PgPlaceholder {
  /// `$1` or `:name`, as part of the statement.
  std::string_view text;
  /// If it stands alone in `IN (...)`: from `IN` or `NOT IN` up to the parenthesis.
  std::string_view in = {};
  bool negated = false;

  bool has_name() const noexcept { return text[0] == ':'; }
  /// The `n` of `$n`, or zero.
  std::size_t number() const noexcept {
    std::size_t value = 0;
    if (!has_name()) std::from_chars(text.data() + 1, text.data() + text.size(), value);
    return value;
  }
};

const char* end_of(std::string_view token) { return token.data() + token.size(); }

bool is_keyword(std::string_view token, std::string_view lower_case) {
  return token.size() == lower_case.size() && to_lower(token) == lower_case;
}

bool starts_with_digit(std::string_view text) {
  return !text.empty() && text[0] >= '0' && text[0] <= '9';
}

/// Whether `tokens[at]` is the colon of a `:name`, and not of a cast or of a slice such as `[1:n]`.
bool starts_name(std::span<const std::string_view> tokens, std::size_t at, bool in_brackets) {
  if (tokens[at] != ":" || at + 1 == tokens.size()) return false;
  const std::string_view name = tokens[at + 1];
  if (name.data() != end_of(tokens[at]) || !is_word_character(name.front()) ||
      starts_with_digit(name) || name.contains('\'')) {
    return false;
  }
  if (at == 0 || end_of(tokens[at - 1]) != tokens[at].data()) return true;
  const char before = tokens[at - 1].back();
  const bool after_operand =
      is_word_character(before) || std::string_view(")]'\"").contains(before);
  return before != ':' && !(in_brackets && after_operand);
}

std::vector<PgPlaceholder> find_pg_placeholders(std::string_view sql, bool backslash_escapes) {
  const std::vector<std::string_view> tokens = split_tokens(sql, backslash_escapes);
  std::vector<PgPlaceholder> found;
  int brackets = 0;
  for (std::size_t at = 0; at < tokens.size(); ++at) {
    if (tokens[at] == "[") ++brackets;
    if (tokens[at] == "]") --brackets;
    const bool named = starts_name(tokens, at, brackets > 0);
    const bool numbered = tokens[at][0] == '$' && starts_with_digit(tokens[at].substr(1));
    if (!named && !numbered) continue;

    const std::size_t last = named ? at + 1 : at;
    PgPlaceholder placeholder{.text = {tokens[at].data(), end_of(tokens[last])}};
    // The word before the parenthesis could also be the end of a parameter called `:in`.
    const auto is_free_keyword = [&](std::size_t back, std::string_view word) {
      return at >= back && is_keyword(tokens[at - back], word) &&
             (found.empty() || end_of(found.back().text) <= tokens[at - back].data());
    };
    if (is_free_keyword(2, "in") && tokens[at - 1] == "(" && last + 1 < tokens.size() &&
        tokens[last + 1] == ")") {
      placeholder.negated = is_free_keyword(3, "not");
      placeholder.in = {tokens[at - (placeholder.negated ? 3 : 2)].data(), tokens[at - 1].data()};
    }
    found.push_back(placeholder);
    at = last;
  }
  return found;
}

/// Each name once, in order of first appearance.
std::vector<std::string_view> distinct_names(std::span<const PgPlaceholder> placeholders,
                                             std::string_view sql) {
  std::vector<std::string_view> names;
  for (const PgPlaceholder& placeholder : placeholders) {
    if (!placeholder.has_name()) {
      refuse_arguments(fmt::format("the arguments are named, but the statement has {}: write :name",
                                   placeholder.text),
                       sql);
    }
    if (std::ranges::count(names, placeholder.text) == 0) names.push_back(placeholder.text);
  }
  return names;
}

}  // namespace

bool needs_rewriting(Params params) noexcept {
  return std::ranges::any_of(
      params, [](const Param& param) { return !param.name.empty() || param.is_list(); });
}

RewrittenSql rewrite_placeholders(std::string_view sql, Params params, bool backslash_escapes) {
  const std::vector<PgPlaceholder> placeholders = find_pg_placeholders(sql, backslash_escapes);
  RewrittenSql rewritten;
  std::vector<std::string_view> names;
  if (are_named(params, sql)) {
    names = distinct_names(placeholders, sql);
    rewritten.positions = match_by_name(names, params, sql);
  }

  const char* copied_to = sql.data();
  const auto replace = [&](std::string_view part, std::string_view with) {
    // The spaces keep it from joining the word or the operator next to it.
    rewritten.text.append(copied_to, part.data()).append(" ").append(with).append(" ");
    copied_to = end_of(part);
  };
  for (const PgPlaceholder& placeholder : placeholders) {
    const std::string_view text = placeholder.text;
    std::size_t number = placeholder.number();
    if (rewritten.positions) {
      number = static_cast<std::size_t>(std::ranges::find(names, text) - names.begin()) + 1;
    }
    if (number == 0 || number > params.size()) continue;  // the server reports it

    const std::size_t position =
        rewritten.positions ? (*rewritten.positions)[number - 1] : number - 1;
    if (params[position].is_list()) {
      if (placeholder.in.empty()) refuse_misplaced_list(params[position], position, sql);
      replace(placeholder.in, placeholder.negated ? "<> ALL" : "= ANY");
    }
    if (rewritten.positions) replace(text, '$' + std::to_string(number));
  }
  rewritten.text.append(copied_to, end_of(sql));
  return rewritten;
}

std::optional<std::size_t> find_unused_argument(std::string_view sql, std::size_t count,
                                                bool backslash_escapes) {
  std::vector<bool> used(count + 1);
  for (const PgPlaceholder& placeholder : find_pg_placeholders(sql, backslash_escapes)) {
    if (placeholder.number() <= count) used[placeholder.number()] = true;
  }
  for (std::size_t position = 0; position < count; ++position) {
    if (!used[position + 1]) return position;
  }
  return std::nullopt;
}

bool has_named_placeholders(std::string_view sql, bool backslash_escapes) {
  const std::vector<PgPlaceholder> placeholders = find_pg_placeholders(sql, backslash_escapes);
  return !placeholders.empty() && std::ranges::all_of(placeholders, &PgPlaceholder::has_name);
}

}  // namespace copool::detail
