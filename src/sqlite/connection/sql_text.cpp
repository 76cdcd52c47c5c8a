#include "sqlite/connection/sql_text.hpp"

#include <sqlite3.h>

#include <algorithm>

namespace copool::detail {
namespace {

using namespace std::string_view_literals;

/// What follows the first `end` at or after `from`; empty if there is none.
std::string_view past(std::string_view text, std::string_view end, std::size_t from) {
  const std::size_t at = text.find(end, from);
  return text.substr(at == std::string_view::npos ? text.size() : at + end.size());
}

/// Whether the first line end outside quotes and block comments is CRLF.
bool saved_with_crlf(std::string_view rest) {
  while (!rest.empty()) {
    if (rest.starts_with("\r\n")) return true;
    if (rest.starts_with('\n')) return false;
    if (rest.starts_with("--")) {
      rest.remove_prefix(std::min(rest.find_first_of("\r\n"), rest.size()));
    } else if (rest.starts_with("/*")) {
      rest = past(rest, "*/", 2);
    } else if (R"('"`)"sv.contains(rest.front())) {
      rest = past(rest, rest.substr(0, 1), 1);
    } else {
      rest.remove_prefix(1);
    }
  }
  return false;
}

std::string quote_with(char mark, std::string_view text) {
  std::string quoted(1, mark);
  for (const char c : text) quoted.append(c == mark ? 2 : 1, c);
  return quoted + mark;
}

}  // namespace

bool is_name_character(char c) noexcept {
  return (c >= '0' && c <= '9') || (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_' ||
         c == '$' || static_cast<unsigned char>(c) >= 0x80;
}

std::string_view skip_trivia(std::string_view sql) {
  constexpr auto byte_order_mark = "\xEF\xBB\xBF"sv;
  while (!sql.empty()) {
    if (" \t\r\n\f;"sv.contains(sql.front())) {
      sql.remove_prefix(1);
    } else if (sql.starts_with(byte_order_mark)) {
      sql.remove_prefix(byte_order_mark.size());
    } else if (sql.starts_with("--")) {
      sql = past(sql, "\n", 2);
    } else if (sql.starts_with("/*")) {
      sql = past(sql, "*/", 2);
    } else {
      break;
    }
  }
  return sql;
}

std::string with_plain_line_ends(std::string_view script) {
  // With CR alone between lines, the first "--" comment would swallow the rest of the script.
  const bool only_cr = !script.contains('\n') && (script.ends_with('\r') || script.contains(";\r"));
  if (!only_cr && !saved_with_crlf(script)) return std::string(script);
  std::string plain;
  plain.reserve(script.size());
  for (std::size_t i = 0; i < script.size(); ++i) {
    if (script.substr(i).starts_with("\r\n")) continue;
    plain += only_cr && script[i] == '\r' ? '\n' : script[i];
  }
  return plain;
}

std::string_view take_token(std::string_view& sql) {
  const std::string_view from = sql = skip_trivia(sql);
  if (from.empty()) return from;
  if (R"('"`)"sv.contains(from.front())) {
    // A doubled quote stands for one, and does not end the token.
    while (sql.starts_with(from.front())) sql = past(sql, from.substr(0, 1), 1);
  } else if (from.front() == '[') {
    sql = past(sql, "]", 1);
  } else {
    const auto word = std::ranges::find_if_not(sql, is_name_character) - sql.begin();
    sql.remove_prefix(std::max<std::size_t>(static_cast<std::size_t>(word), 1));
  }
  return from.substr(0, from.size() - sql.size());
}

bool same_name(std::string_view a, std::string_view b) {
  return a.size() == b.size() &&
         sqlite3_strnicmp(a.data(), b.data(), static_cast<int>(a.size())) == 0;
}

bool starts_with_keyword(std::string_view sql, std::string_view keyword) {
  return same_name(take_token(sql), keyword);
}

std::string quote_name(std::string_view name) { return quote_with('"', name); }
std::string quote_text(std::string_view text) { return quote_with('\'', text); }

std::string unquoted(std::string_view token) {
  if (!token.starts_with('[') && token.find_first_of("\"'`") != 0) return std::string(token);
  std::string name;
  for (std::size_t i = 1; i + 1 < token.size(); ++i) {
    name += token[i];
    if (token[i] == token.front() && token[i] != '[') ++i;
  }
  return name;
}

std::string redact(std::string message, std::span<const Param> params) {
  const auto hide = [&](std::size_t begin, std::size_t end) {
    const std::string_view part = std::string_view(message).substr(begin, end - begin);
    const auto quotes = [&]<class T>(const T& value) {
      // SQLite doubles the quotes in what it quotes, so only the part before one is compared.
      if constexpr (std::same_as<T, std::string_view>) {
        return value.contains(part.substr(0, part.find('\'')));
      } else if constexpr (std::same_as<T, Items>) {
        return value.packed().contains(part.substr(0, part.find('\'')));
      } else {
        return false;
      }
    };
    const bool bound = !part.empty() && std::ranges::any_of(params, [&](const Param& param) {
      return param.visit(quotes);
    });
    if (bound) message.replace(begin, end - begin, "?");
  };
  for (const char quote : {'\'', '"'}) {
    const std::size_t first = message.find(quote);
    const std::size_t last = message.rfind(quote);
    if (first != last) hide(first + 1, last);
  }
  if (const std::size_t colon = message.rfind(": "); colon != std::string::npos) {
    hide(colon + 2, message.size());
  }
  return message;
}

}  // namespace copool::detail
