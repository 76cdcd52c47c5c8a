#pragma once

// The text form of PostgreSQL's arrays, such as `{1,NULL,"a b"}`.

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace copool::detail {

struct ArrayElement {
  /// An element of an array with several dimensions is an `Array`, whose text is still unparsed.
  enum class Kind : std::uint8_t { Null, Value, Array };

  Kind kind;
  std::string text = {};

  bool operator==(const ArrayElement&) const = default;
};

/// The elements of an array as the server writes it. Nothing if the text is not one.
std::optional<std::vector<ArrayElement>> parse_array(std::string_view text);

/// Appends `text` and `suffix` in quotes, so that they can only be one element.
void append_element(std::string& out, std::string_view text, std::string_view suffix = {});

}  // namespace copool::detail
