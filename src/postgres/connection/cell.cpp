#include "postgres/connection/cell.hpp"

#include "postgres/connection/type_oids.hpp"

#include <spdlog/fmt/fmt.h>

#include <charconv>
#include <cmath>

namespace copool::detail {
namespace {

/// Null unless the whole text is a `T`.
template <class T>
std::optional<T> parse(std::string_view text) {
  T value{};
  const char* const end = text.data() + text.size();
  const auto [stop, problem] = std::from_chars(text.data(), end, value);
  return problem == std::errc() && stop == end ? std::optional(value) : std::nullopt;
}

/// "12.00" as "12". A number with a real fraction stays as it is.
std::string_view without_zero_fraction(std::string_view number) {
  const std::size_t last = number.find_last_not_of('0');
  return last != std::string_view::npos && number[last] == '.' ? number.substr(0, last) : number;
}

bool is_floating(Oid type) { return type == real_oid || type == double_oid; }

}  // namespace

ColumnType PgCell::type() const noexcept {
  if (!value) return ColumnType::Null;
  switch (oid) {
    case boolean_oid: return ColumnType::Boolean;
    case bytea_oid: return ColumnType::Blob;
    case bigint_oid:
    case smallint_oid:
    case integer_oid:
    case oid_oid: return ColumnType::Integer;
    case real_oid:
    case double_oid:
    case numeric_oid: return ColumnType::Real;
    default: return ColumnType::Text;
  }
}

std::string_view PgCell::raw() const {
  if (!value) row.fail_on_type(column, "a value");
  return *value;
}

void PgCell::mismatch(std::string_view wanted) const {
  const char* found = "a number";
  if (type() == ColumnType::Boolean) found = "a boolean";
  if (type() == ColumnType::Blob) found = "a blob";
  if (type() == ColumnType::Text) found = is_inner_array ? "an array" : "text";
  row.fail(column, fmt::format("holds {}, but {} was asked for", found, wanted));
}

std::int64_t PgCell::integer() const {
  const std::string_view digits = raw();
  const ColumnType held = type();
  if (held == ColumnType::Boolean) return digits == "t" ? 1 : 0;
  if (held != ColumnType::Integer && held != ColumnType::Real) mismatch("an integer");
  std::optional<std::int64_t> number;
  if (!is_floating(oid)) {
    number = parse<std::int64_t>(without_zero_fraction(digits));
  } else if (const double x = real(); x == std::trunc(x) && x >= -0x1p63 && x < 0x1p63) {
    number = static_cast<std::int64_t>(x);
  }
  if (!number) row.fail(column, "holds a number that is not a 64-bit integer");
  return *number;
}

double PgCell::real() const {
  const std::string_view digits = without_zero_fraction(raw());
  if (const ColumnType held = type(); held != ColumnType::Integer && held != ColumnType::Real) {
    mismatch("a floating-point number");
  }
  // A decimal fraction, such as an average, is rounded to a double. A whole number must be exact.
  const std::optional<double> number = parse<double>(digits);
  const bool whole = !is_floating(oid) && number && std::isfinite(*number) && !digits.contains('.');
  if (!number || (whole && fmt::format("{:.0f}", *number) != digits)) {
    row.fail(column, "holds a number that a double cannot represent");
  }
  return *number;
}

std::string_view PgCell::text() const {
  const std::string_view chars = raw();
  if (type() != ColumnType::Text || is_inner_array) mismatch("text");
  return chars;
}

std::string_view PgCell::bytea() const {
  const std::string_view chars = raw();
  if (oid != bytea_oid) mismatch("a blob");
  return chars;
}

Blob decode_bytea(std::string_view text) {
  std::size_t size = 0;
  const std::unique_ptr<unsigned char, FreeWith<PQfreemem>> decoded(
      PQunescapeBytea(reinterpret_cast<const unsigned char*>(text.data()), &size));
  if (!decoded) throw std::bad_alloc();
  const Bytes bytes = std::as_bytes(std::span(decoded.get(), size));
  return {bytes.begin(), bytes.end()};
}

}  // namespace copool::detail
