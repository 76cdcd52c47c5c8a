#pragma once

// Tables in Markdown that also reads well on a terminal.

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <string>
#include <string_view>
#include <vector>

namespace bench {

using Line = std::vector<std::string>;

inline std::size_t width_of(std::string_view utf8) {
  return static_cast<std::size_t>(
      std::ranges::count_if(utf8, [](char byte) { return (byte & 0xc0) != 0x80; }));
}

/// The first line is the heading; with no other, the text is empty. The first column is aligned
/// left, and the others right.
inline std::string table(std::string_view caption, const std::vector<Line>& lines) {
  if (lines.size() < 2) return {};
  std::vector<std::size_t> widths(lines.front().size());
  for (const Line& line : lines) {
    for (std::size_t i = 0; i < line.size(); ++i) {
      widths[i] = std::max(widths[i], width_of(line[i]));
    }
  }
  std::string text = fmt::format("\n{}\n\n", caption);
  for (const Line& line : lines) {
    for (std::size_t i = 0; i < line.size(); ++i) {
      const std::string padding(widths[i] - width_of(line[i]), ' ');
      text += fmt::format("| {} ", i == 0 ? line[i] + padding : padding + line[i]);
    }
    text += "|\n";
    if (&line != &lines.front()) continue;
    for (std::size_t i = 0; i < widths.size(); ++i) {
      text += fmt::format("|{:-<{}}{}", "", widths[i] + 1, i == 0 ? '-' : ':');
    }
    text += "|\n";
  }
  return text;
}

}  // namespace bench
