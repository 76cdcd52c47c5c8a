#pragma once

#include "postgres/connection/libpq.hpp"
#include "postgres/connection/placeholders.hpp"

#include <copool/core/detail/param.hpp>

#include <spdlog/fmt/compile.h>
#include <spdlog/fmt/fmt.h>

#include <array>
#include <cmath>
#include <vector>

namespace copool::detail {

/// Appends a number or a boolean, as the server reads it for any type that can hold it.
template <class T>
void append_number(std::string& out, T value) {
  if constexpr (std::same_as<T, bool>) {
    out += value ? '1' : '0';
  } else if constexpr (std::integral<T>) {
    const fmt::format_int digits(value);
    out.append(digits.data(), digits.size());
  } else if (std::isfinite(value)) {
    std::array<char, 32> digits{};
    out.append(digits.data(), fmt::format_to(digits.data(), FMT_COMPILE("{}"), value));
  } else {
    out += std::isnan(value) ? "NaN" : value > 0 ? "Infinity" : "-Infinity";
  }
}

/// What follows the text of a time or a date, so that the session's time zone makes no difference.
/// The types `timestamp` and `date` ignore the parts that they do not have.
inline std::string_view utc_suffix(const Param& param) noexcept {
  return param.type() == Param::Type::Time   ? "+00"
         : param.type() == Param::Type::Date ? " 00:00:00+00"
                                             : "";
}

inline constexpr std::string_view text_with_nul = "is text with a NUL byte, which needs a Blob";

/// Appends the items as the text of an array. Returns what is wrong with them, if anything is.
std::string append_array(std::string& out, Items items);

/// Parameters as libpq takes them. Blobs go as binary `bytea`. Text has no stated type, so that a
/// string also serves for a date, a UUID or JSON. Numbers, booleans and lists of them have one if
/// `typed`.
struct PgArguments {
  /// Throws `SqlError` if a parameter cannot be sent.
  PgArguments(Params params, std::string_view sql, bool typed, bool backslash_escapes);

  /// Set if `sql` has lists or names, and so cannot be sent as it is.
  RewrittenSql rewritten;
  std::vector<std::string> texts;
  std::vector<const char*> values;
  std::vector<int> lengths;
  std::vector<int> binary;
  /// Only as far as the last that has a type; zero leaves one to the server.
  std::vector<Oid> types;
};

}  // namespace copool::detail
