#include "postgres/sql_text.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

constexpr std::size_t npos = std::string_view::npos;

bool is_space(char c) { return c == ' ' || (c >= '\t' && c <= '\r'); }
bool is_digit(char c) { return c >= '0' && c <= '9'; }
char upper(char c) { return c >= 'a' && c <= 'z' ? static_cast<char>(c - 'a' + 'A') : c; }

bool in_word(char c) {
  return (upper(c) >= 'A' && upper(c) <= 'Z') || is_digit(c) || c == '_' ||
         static_cast<unsigned char>(c) >= 0x80;
}

bool is(std::string_view token, std::string_view keyword) {
  return std::ranges::equal(token, keyword, {}, upper);
}

/// Cuts SQL into words, quoted pieces and single signs, and passes over space and comments.
class Lexer {
 public:
  explicit Lexer(std::string_view sql) : rest_(sql) {}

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
    if (first == '\'' || first == '"') return quoted_length(0, /*escapes=*/false);
    if (is(rest_.substr(0, 2), "E'")) return quoted_length(1, /*escapes=*/true);
    if (first != '$' && !in_word(first)) return 1;

    std::size_t end = 1;
    while (end < rest_.size() && (in_word(rest_[end]) || (rest_[end] == '$' && first != '$'))) {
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
};

}  // namespace

StatementKind classify(std::string_view sql) {
  Lexer lexer(sql);
  const std::string_view verb = lexer.verb();
  if (is(verb, "SELECT") || is(verb, "WITH")) return StatementKind::Query;

  bool control = is(verb, "BEGIN") || is(verb, "START") || is(verb, "COMMIT") || is(verb, "END") ||
                 is(verb, "ABORT");
  if (is(verb, "PREPARE")) control = is(lexer.next(), "TRANSACTION");
  // ROLLBACK [WORK | TRANSACTION] TO names a savepoint, and leaves the transaction open.
  if (is(verb, "ROLLBACK")) control = !is(lexer.next(), "TO") && !is(lexer.next(), "TO");
  return control ? StatementKind::Control : StatementKind::Other;
}

bool fires_deferred_triggers(std::string_view sql) {
  Lexer lexer(sql);
  return classify(sql) == StatementKind::Control ||
         (is(lexer.verb(), "SET") && is(lexer.next(), "CONSTRAINTS"));
}

bool touches_search_path(std::string_view sql) {
  // It may be quoted, as the argument of set_config.
  if (!std::ranges::search(sql, std::string_view("SEARCH_PATH"), {}, upper).empty()) return true;
  Lexer lexer(sql);
  return is(lexer.verb(), "SET") && (is(lexer.next(), "SCHEMA") || is(lexer.next(), "SCHEMA"));
}

std::vector<std::string_view> split_script(std::string_view script) {
  if (script.starts_with("\xEF\xBB\xBF")) script.remove_prefix(3);
  std::vector<std::string_view> statements;
  Lexer lexer(script);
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

std::string without_values(std::string message, std::string_view sqlstate,
                           std::span<const std::string> values) {
  if (sqlstate == "08P01") return message;  // its numbers count the parameters
  // A data exception may quote just part of a value, such as one element of an array.
  if (const std::size_t open = message.find('"'); open != npos && sqlstate.starts_with("22")) {
    const std::size_t close = message.rfind('"');
    message.replace(open, close == open ? npos : close - open + 1, "\"...\"");
  }

  std::string cleaned;
  const auto splits_word = [&](std::size_t at) {
    return at > 0 && at < message.size() && in_word(message[at - 1]) && in_word(message[at]);
  };
  for (std::size_t at = 0; at < message.size();) {
    std::size_t longest = 0;
    std::size_t number = 0;
    for (std::size_t i = 0; i < values.size(); ++i) {
      const std::size_t size = values[i].size();
      // A short value inside a longer word is chance, not an echo.
      if (size <= longest || message.compare(at, size, values[i]) != 0 ||
          (size < 8 && (splits_word(at) || splits_word(at + size)))) {
        continue;
      }
      longest = size;
      number = i + 1;
    }
    cleaned += longest == 0 ? std::string(1, message[at]) : '$' + std::to_string(number);
    at += std::max<std::size_t>(longest, 1);
  }
  return cleaned;
}

}  // namespace copool::detail
