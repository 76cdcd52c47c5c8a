#pragma once

#include <source_location>
#include <string>
#include <string_view>

namespace copool::detail {

/// A statement's text and the caller's place, for functions whose last parameter is a pack.
struct SqlText {
  using Where = std::source_location;

  SqlText(const char* sql, Where at = Where::current()) noexcept : text(sql), where(at) {}
  SqlText(std::string_view sql, Where at = Where::current()) noexcept : text(sql), where(at) {}
  SqlText(const std::string& sql, Where at = Where::current()) noexcept : text(sql), where(at) {}

  std::string_view text;
  Where where;
};

}  // namespace copool::detail
