#include "postgres/connection/array_text.hpp"

namespace copool::detail {
namespace {

/// The server's own limit.
constexpr int most_dimensions = 6;

/// Takes a quoted element from the front of `rest`.
std::optional<ArrayElement> take_quoted(std::string_view& rest) {
  ArrayElement element{ArrayElement::Kind::Value};
  for (std::size_t at = 1; at < rest.size(); ++at) {
    if (rest[at] == '"') {
      rest.remove_prefix(at + 1);
      return element;
    }
    if (rest[at] == '\\') ++at;
    if (at == rest.size()) break;
    element.text += rest[at];
  }
  return std::nullopt;
}

/// Takes everything up to the matching brace from the front of `rest`.
std::optional<ArrayElement> take_inner_array(std::string_view& rest) {
  const std::string_view from = rest;
  int depth = 0;
  do {
    if (rest.empty()) return std::nullopt;
    if (rest[0] == '"') {
      if (!take_quoted(rest)) return std::nullopt;
      continue;
    }
    if (rest[0] == '{' && ++depth == most_dimensions) return std::nullopt;
    if (rest[0] == '}') --depth;
    rest.remove_prefix(1);
  } while (depth > 0);
  return ArrayElement{ArrayElement::Kind::Array,
                      std::string(from.substr(0, from.size() - rest.size()))};
}

std::optional<ArrayElement> take_element(std::string_view& rest) {
  if (rest.starts_with('"')) return take_quoted(rest);
  if (rest.starts_with('{')) return take_inner_array(rest);
  const std::string_view word = rest.substr(0, rest.find_first_of(R"(,{}"\)"));
  if (word.empty()) return std::nullopt;
  rest.remove_prefix(word.size());
  if (word == "NULL") return ArrayElement{ArrayElement::Kind::Null};
  return ArrayElement{ArrayElement::Kind::Value, std::string(word)};
}

}  // namespace

std::optional<std::vector<ArrayElement>> parse_array(std::string_view text) {
  // An array whose indexes do not start at 1 begins with them, as in `[0:1]={7,8}`.
  if (const std::size_t end = text.find_first_not_of("[]:-0123456789");
      text.starts_with('[') && end != std::string_view::npos && text[end] == '=') {
    text.remove_prefix(end + 1);
  }
  if (!text.starts_with('{')) return std::nullopt;
  std::vector<ArrayElement> elements;
  if (text == "{}") return elements;
  do {
    text.remove_prefix(1);
    std::optional<ArrayElement> element = take_element(text);
    if (!element) return std::nullopt;
    elements.push_back(std::move(*element));
  } while (text.starts_with(','));
  if (text != "}") return std::nullopt;
  return elements;
}

void append_element(std::string& out, std::string_view text, std::string_view suffix) {
  out += '"';
  for (const char c : text) {
    if (c == '"' || c == '\\') out += '\\';
    out += c;
  }
  out.append(suffix) += '"';
}

}  // namespace copool::detail
