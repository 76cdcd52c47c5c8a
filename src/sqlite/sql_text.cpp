#include "sqlite/sql_text.hpp"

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

}  // namespace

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

std::string quote_name(std::string_view name) {
  std::string quoted = "\"";
  for (const char c : name) quoted.append(c == '"' ? 2 : 1, c);
  return quoted + '"';
}

std::string redact(std::string message, std::span<const Param> params) {
  const auto hide = [&](std::size_t begin, std::size_t end) {
    const std::string_view part = std::string_view(message).substr(begin, end - begin);
    const auto quotes = [&]<class T>(const T& value) {
      // SQLite doubles the quotes in what it quotes, so only the part before one is compared.
      if constexpr (std::same_as<T, std::string_view>) {
        return value.contains(part.substr(0, part.find('\'')));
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
