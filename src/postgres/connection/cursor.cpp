#include "postgres/connection/cursor.hpp"

#include "postgres/connection/session.hpp"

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

bool is_single_row(const PgResult& result) {
  return PQresultStatus(result.get()) == PGRES_SINGLE_TUPLE && PQnfields(result.get()) > 0;
}

void append_row(PGresult* rows, const PGresult* row) {
  const int number = PQntuples(rows);
  for (int column = 0; column < PQnfields(row); ++column) {
    const int length = PQgetisnull(row, 0, column) == 1 ? -1 : PQgetlength(row, 0, column);
    if (PQsetvalue(rows, number, column, PQgetvalue(row, 0, column), length) != 1) {
      throw std::bad_alloc();
    }
  }
}

}  // namespace

PgResult PgCursor::receive() {
  if (received_all_) return nullptr;
  Result<PgResult> result = session_.receive();
  if (result && *result) return std::move(*result);
  received_all_ = true;
  if (!result) error_ = std::move(result.error());
  return nullptr;
}

void PgCursor::throw_any_error() {
  if (error_) throw SqlError(*std::exchange(error_, std::nullopt));
}

void PgCursor::detach() {
  while (PgResult result = receive()) {
    // Each result takes some kilobytes, so single rows are gathered into one.
    if (!unread_.empty() && is_single_row(result) && is_single_row(unread_.back())) {
      append_row(unread_.back().get(), result.get());
    } else {
      unread_.push_back(std::move(result));
    }
  }
}

bool PgCursor::next() {
  blobs_.clear();
  for (++row_; row_ >= PQntuples(current_.get()); row_ = 0) {
    PgResult result;
    if (unread_.empty()) {
      result = receive();
    } else {
      result = std::move(unread_.front());
      unread_.pop_front();
    }
    if (!result) {
      throw_any_error();
      return false;
    }
    current_ = std::move(result);
  }
  return true;
}

void PgCursor::finish() {
  while (receive()) {
  }
  throw_any_error();
}

void PgCursor::release() noexcept {
  // The protocol has no way to skip the remaining rows that leaves the transaction alive.
  while (receive()) {
  }
  session_.close(*this, std::move(error_));
}

std::int64_t PgCursor::changes() const {
  const std::string_view tag = or_empty(PQcmdStatus(current_.get()));
  if (tag.starts_with("SELECT") || tag.starts_with("FETCH") || tag.starts_with("MOVE")) return 0;
  return parse<std::int64_t>(or_empty(PQcmdTuples(current_.get()))).value_or(0);
}

std::string_view PgCursor::column_name(int column) const {
  return or_empty(PQfname(current_.get(), column));
}

bool PgCursor::is_null(int column) const { return PQgetisnull(current_.get(), row_, column) == 1; }

PgCursor::Type PgCursor::type_of(int column) const {
  switch (PQftype(current_.get(), column)) {  // the built-in types' OIDs never change
    case 16: return Type::Boolean;
    case 17: return Type::Blob;
    case 20:  // bigint, smallint, integer and oid
    case 21:
    case 23:
    case 26: return Type::Integer;
    case 700:
    case 701: return Type::Float;
    case 1700: return Type::Decimal;
    default: return Type::Text;
  }
}

std::string_view PgCursor::raw(int column) const {
  if (is_null(column)) fail_on_null(column);
  return {PQgetvalue(current_.get(), row_, column),
          static_cast<std::size_t>(PQgetlength(current_.get(), row_, column))};
}

void PgCursor::mismatch(int column, std::string_view wanted) const {
  const Type type = type_of(column);
  const char* found = "a number";
  if (type == Type::Boolean) found = "a boolean";
  if (type == Type::Blob) found = "a blob";
  if (type == Type::Text) found = "text";
  fail(column, fmt::format("holds {}, but {} was asked for", found, wanted));
}

std::int64_t PgCursor::integer(int column) const {
  const std::string_view value = raw(column);
  std::optional<std::int64_t> number;
  switch (type_of(column)) {
    case Type::Boolean: return value == "t" ? 1 : 0;
    case Type::Integer:
    case Type::Decimal: number = parse<std::int64_t>(without_zero_fraction(value)); break;
    case Type::Float:
      if (const double x = real(column); x == std::trunc(x) && x >= -0x1p63 && x < 0x1p63) {
        number = static_cast<std::int64_t>(x);
      }
      break;
    default: mismatch(column, "an integer");
  }
  if (!number) fail(column, "holds a number that is not a 64-bit integer");
  return *number;
}

double PgCursor::real(int column) const {
  const std::string_view value = without_zero_fraction(raw(column));
  const Type type = type_of(column);
  if (type != Type::Integer && type != Type::Float && type != Type::Decimal) {
    mismatch(column, "a floating-point number");
  }
  // A decimal fraction, such as an average, gives the nearest double. A whole number must be exact.
  const std::optional<double> number = parse<double>(value);
  const bool whole =
      type != Type::Float && number && std::isfinite(*number) && !value.contains('.');
  if (!number || (whole && fmt::format("{:.0f}", *number) != value)) {
    fail(column, "holds a number that a double cannot represent");
  }
  return *number;
}

std::string_view PgCursor::text(int column) const {
  const std::string_view value = raw(column);
  if (type_of(column) != Type::Text) mismatch(column, "text");
  return value;
}

Bytes PgCursor::blob(int column) const {
  const std::string_view value = raw(column);  // libpq ends it with a NUL
  if (type_of(column) != Type::Blob) mismatch(column, "a blob");
  std::size_t size = 0;
  const std::unique_ptr<unsigned char, FreeWith<PQfreemem>> decoded(
      PQunescapeBytea(reinterpret_cast<const unsigned char*>(value.data()), &size));
  if (!decoded) throw std::bad_alloc();
  const Bytes bytes = std::as_bytes(std::span(decoded.get(), size));
  return blobs_.emplace_back(bytes.begin(), bytes.end());
}

}  // namespace copool::detail
