#include "postgres/connection/sql_text.hpp"

#include <algorithm>

namespace copool::detail::inline pg_sql {
namespace {

constexpr std::size_t npos = std::string_view::npos;

bool is_space(char c) { return c == ' ' || (c >= '\t' && c <= '\r'); }
bool is_digit(char c) { return c >= '0' && c <= '9'; }
char upper(char c) { return c >= 'a' && c <= 'z' ? static_cast<char>(c - 'a' + 'A') : c; }

bool is(std::string_view token, std::string_view keyword) {
  return std::ranges::equal(token, keyword, {}, upper);
}

/// Cuts SQL into words, quoted pieces and single signs, and passes over space and comments.
class Lexer {
 public:
  explicit Lexer(std::string_view sql, bool backslash_escapes = false)
      : rest_(sql), backslash_escapes_(backslash_escapes) {}

  /// Empty at the end.
  std::string_view next() {
    while (const std::size_t length = blank_length()) take(length);
    return take(rest_.empty() ? 0 : token_length());
  }

  /// The first word of a statement.
  std::string_view verb() {
    std::string_view token = next();
    while (token == ";") token = next();
    return token;
  }

 private:
  std::string_view take(std::size_t length) {
    const std::string_view taken = rest_.substr(0, length);
    rest_.remove_prefix(taken.size());
    return taken;
  }

  std::size_t blank_length() const {
    if (rest_.starts_with("--")) return rest_.find_first_of("\r\n");
    if (!rest_.starts_with("/*")) return !rest_.empty() && is_space(rest_[0]) ? 1 : 0;
    std::size_t at = 2;
    for (int depth = 1; depth > 0; ++at) {
      if (at >= rest_.size()) return 0;  // unclosed: left for the server to complain of
      const std::string_view pair = rest_.substr(at, 2);
      if (pair != "/*" && pair != "*/") continue;
      depth += pair == "/*" ? 1 : -1;
      ++at;
    }
    return at;
  }

  std::size_t token_length() const {
    const char first = rest_[0];
    if (first == '\'' || first == '"') return quoted_length(0, first == '\'' && backslash_escapes_);
    if (is(rest_.substr(0, 2), "E'")) return quoted_length(1, /*escapes=*/true);
    if (first != '$' && !is_word_character(first)) return 1;

    std::size_t end = 1;
    while (end < rest_.size() &&
           (is_word_character(rest_[end]) || (rest_[end] == '$' && first != '$'))) {
      ++end;
    }
    if (first != '$' || end == rest_.size() || rest_[end] != '$' || is_digit(rest_[1])) return end;
    const std::string_view tag = rest_.substr(0, end + 1);
    const std::size_t closing = rest_.find(tag, tag.size());
    return closing == npos ? npos : closing + tag.size();
  }

  std::size_t quoted_length(std::size_t opening, bool escapes) const {
    const char quote = rest_[opening];
    for (std::size_t at = opening + 1; at < rest_.size(); ++at) {
      const bool doubled = rest_[at] == quote && rest_.substr(at + 1).starts_with(quote);
      if (doubled || (escapes && rest_[at] == '\\')) {
        ++at;
      } else if (rest_[at] == quote) {
        return at + 1;
      }
    }
    return npos;
  }

  std::string_view rest_;
  bool backslash_escapes_;
};

bool is_any(std::string_view token, std::initializer_list<std::string_view> keywords) {
  return std::ranges::any_of(keywords, [&](std::string_view word) { return is(token, word); });
}

/// `lexer` stands after COMMIT, ROLLBACK or a synonym, which alone would be of the kind `plain`.
StatementKind classify_ending(Lexer& lexer, StatementKind plain) {
  std::string_view token = lexer.next();
  if (is_any(token, {"WORK", "TRANSACTION"})) token = lexer.next();
  if (is(token, "TO")) return StatementKind::Other;
  if (is(token, "PREPARED")) return StatementKind::Standalone;
  return is(token, "AND") && is(lexer.next(), "CHAIN") ? StatementKind::Chain : plain;
}

/// `lexer` stands after CREATE, ALTER or DROP.
StatementKind classify_definition(Lexer& lexer) {
  std::string_view token = lexer.next();
  if (is_any(token, {"DATABASE", "TABLESPACE", "SUBSCRIPTION", "SYSTEM"})) {
    return StatementKind::Standalone;
  }
  while (!token.empty() && !is(token, "CONCURRENTLY")) token = lexer.next();
  return token.empty() ? StatementKind::Other : StatementKind::Standalone;
}

/// The usual words before a parenthesis. Any other is taken for a function of the user's.
bool is_keyword_or_built_in(std::string_view word) {
  constexpr std::string_view words =
      " select from join lateral on using where having by and or not in any all exists as values"
      " over filter group distinct union except intersect when then else between like ilike limit"
      " offset array row materialized cast extract coalesce nullif greatest least numeric varchar"
      " count sum avg min max bool_and bool_or string_agg array_agg json_agg jsonb_agg"
      " row_number rank dense_rank lag lead lower upper length char_length concat concat_ws trim"
      " substring substr replace split_part position left right abs round floor ceil random"
      " now age date_trunc date_part to_char to_timestamp unnest generate_series array_length"
      " cardinality to_json to_jsonb row_to_json json_build_object jsonb_build_object"
      " to_tsvector to_tsquery plainto_tsquery websearch_to_tsquery ts_rank ";
  return words.contains(' ' + to_lower(word) + ' ');
}

/// For the rest of a SET statement.
bool sets_transaction_mode(Lexer& lexer) {
  std::string_view name = lexer.next();
  if (is_any(name, {"LOCAL", "SESSION"})) name = lexer.next();
  // A name in quotes, also after U&, can be spelt in many ways.
  return name.starts_with('"') || is_any(name, {"U", "TRANSACTION", "TRANSACTION_READ_ONLY",
                                                "TRANSACTION_ISOLATION", "TRANSACTION_DEFERRABLE"});
}

}  // namespace

StatementKind classify(std::string_view sql) {
  Lexer lexer(sql);
  const std::string_view verb = lexer.verb();
  if (is_any(verb, {"SELECT", "WITH"})) return StatementKind::Query;
  if (is_any(verb, {"BEGIN", "START"})) return StatementKind::Begin;
  if (is_any(verb, {"COMMIT", "END"})) return classify_ending(lexer, StatementKind::Commit);
  if (is_any(verb, {"ROLLBACK", "ABORT"})) return classify_ending(lexer, StatementKind::Rollback);
  if (is(verb, "PREPARE") && is(lexer.next(), "TRANSACTION")) return StatementKind::Commit;
  if (is_any(verb, {"CREATE", "ALTER", "DROP"})) return classify_definition(lexer);
  if (is_any(verb, {"VACUUM", "CLUSTER", "REINDEX", "CALL"}) ||
      (is(verb, "DISCARD") && is(lexer.next(), "ALL")) ||
      (is(verb, "DO") &&
       (mentions(sql, "COMMIT") || mentions(sql, "ROLLBACK") || mentions(sql, "CALL")))) {
    return StatementKind::Standalone;
  }
  if (is(verb, "LOCK") || (is(verb, "SET") && !sets_transaction_mode(lexer))) {
    return StatementKind::Preamble;
  }
  return StatementKind::Other;
}

bool mentions(std::string_view text, std::string_view upper_case) {
  return !std::ranges::search(text, upper_case, {}, upper).empty();
}

bool may_notify(std::string_view sql) {
  Lexer lexer(sql);
  std::string_view previous = lexer.verb();
  if (is_any(previous, {"NOTIFY", "DO", "EXECUTE"})) return true;
  for (std::string_view token; !(token = lexer.next()).empty(); previous = token) {
    if (token != "(" || (!is_word_character(previous[0]) && previous[0] != '"')) continue;
    if (!is_keyword_or_built_in(previous)) return true;
  }
  return false;
}

bool sets_for_session(std::string_view sql) {
  Lexer lexer(sql);
  return mentions(sql, "SET_CONFIG") ||
         (is(lexer.verb(), "SET") &&
          !is_any(lexer.next(), {"LOCAL", "TRANSACTION", "CONSTRAINTS"}));
}

bool fires_deferred_triggers(std::string_view sql) {
  Lexer lexer(sql);
  return controls_transaction(classify(sql)) ||
         (is(lexer.verb(), "SET") && is(lexer.next(), "CONSTRAINTS"));
}

bool touches_search_path(std::string_view sql) {
  // It may be quoted, as the argument of set_config.
  if (mentions(sql, "SEARCH_PATH")) return true;
  Lexer lexer(sql);
  return is(lexer.verb(), "SET") && (is(lexer.next(), "SCHEMA") || is(lexer.next(), "SCHEMA"));
}

std::vector<std::string_view> split_tokens(std::string_view sql, bool backslash_escapes) {
  std::vector<std::string_view> tokens;
  Lexer lexer(sql, backslash_escapes);
  for (std::string_view token; !(token = lexer.next()).empty();) tokens.push_back(token);
  return tokens;
}

std::vector<std::string_view> split_script(std::string_view script, bool backslash_escapes) {
  if (script.starts_with("\xEF\xBB\xBF")) script.remove_prefix(3);
  std::vector<std::string_view> statements;
  Lexer lexer(script, backslash_escapes);
  const char* first = nullptr;
  int parentheses = 0;
  int blocks = 0;  // a function body in BEGIN ATOMIC ... END, and each CASE ... END inside it
  for (std::string_view previous, token;; previous = token) {
    token = lexer.next();
    if (token.empty() || (token == ";" && parentheses <= 0 && blocks == 0)) {
      if (first != nullptr) statements.emplace_back(first, previous.data() + previous.size());
      if (token.empty()) return statements;
      first = nullptr;
      continue;
    }
    if (first == nullptr) first = token.data();
    if (token == "(") ++parentheses;
    if (token == ")") --parentheses;
    if ((is(previous, "BEGIN") && is(token, "ATOMIC")) || (blocks > 0 && is(token, "CASE"))) {
      ++blocks;
    }
    if (blocks > 0 && is(token, "END")) --blocks;
  }
}

std::string one_line(std::string_view text) {
  std::string line;
  bool gap = false;
  for (const char c : text) {
    if (!is_space(c) && gap && !line.empty()) line += ' ';
    gap = is_space(c);
    if (!gap) line += c;
  }
  return line;
}

std::optional<std::vector<std::string>> split_names(std::string_view list) {
  std::vector<std::string> names;
  const auto skip_space = [&] {
    while (!list.empty() && is_space(list[0])) list.remove_prefix(1);
  };
  for (skip_space(); !list.empty(); skip_space()) {
    if (!names.empty()) {
      if (list[0] != ',') return std::nullopt;
      list.remove_prefix(1);
      skip_space();
    }
    const bool quoted = list.starts_with('"');
    const std::string_view token =
        quoted ? Lexer(list).next() : list.substr(0, list.find_first_of(", \t\r\n"));
    if (token.empty() || (quoted && std::ranges::count(token, '"') % 2 != 0)) return std::nullopt;
    list.remove_prefix(token.size());

    std::string& name = names.emplace_back(quoted ? "" : to_lower(token));
    for (std::size_t at = 1; quoted && at + 1 < token.size(); at += token[at] == '"' ? 2U : 1U) {
      name += token[at];
    }
  }
  return names;
}

std::vector<std::string_view> dotted_names(std::string_view text) {
  std::vector<std::string_view> names;
  for (std::size_t from = 0, to = 0; from < text.size(); from = ++to) {
    while (to < text.size() && (is_word_character(text[to]) || text[to] == '.')) ++to;
    const std::string_view run = text.substr(from, to - from);
    if (run.contains('.')) names.push_back(run);
  }
  return names;
}

std::string quote_name(std::string_view name) {
  std::string quoted = "\"";
  for (const char c : name) quoted.append(c == '"' ? 2 : 1, c);
  return quoted + '"';
}

std::string to_lower(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) {
    if (c >= 'A' && c <= 'Z') c = static_cast<char>(c - 'A' + 'a');
  }
  return lower;
}

bool is_word_character(char c) noexcept {
  return (upper(c) >= 'A' && upper(c) <= 'Z') || is_digit(c) || c == '_' ||
         static_cast<unsigned char>(c) >= 0x80;
}

}  // namespace copool::detail::inline pg_sql
