#include <copool/core/detail/cursor.hpp>

#include <copool/core/error.hpp>

#include <spdlog/fmt/fmt.h>

#include <utility>

namespace copool::detail {

Blob Cursor::copy_blob(int column) const {
  const Bytes bytes = blob(column);
  return {bytes.begin(), bytes.end()};
}

std::int64_t Cursor::integer_within(int column, std::int64_t min, std::int64_t max) const {
  const std::int64_t value = integer(column);
  if (value < min || value > max) {
    fail(column,
         fmt::format("holds an integer that does not fit the type asked for ({} to {})", min, max));
  }
  return value;
}

void Cursor::fail_on_null(int column) const {
  fail(column, "is NULL, but the type asked for is not a std::optional");
}

void Cursor::expect_columns(int count) const {
  if (columns() != count) {
    fail(fmt::format("the query gives {} column(s), but the type asked for has {}", columns(),
                     count));
  }
}

void Cursor::fail(std::string_view problem) const {
  throw SqlError({DbError::Sql, std::string(problem) + in_statement(sql())});
}

void Cursor::fail(int column, std::string_view problem) const {
  fail(fmt::format("column {} (\"{}\") {}", column + 1, column_name(column), problem));
}

void Cursor::revoke() noexcept {
  if (handle_ != nullptr) handle_->reset();
}

CursorHandle& CursorHandle::operator=(CursorHandle&& other) noexcept {
  Cursor* const cursor = std::exchange(other.cursor_, nullptr);
  reset();
  cursor_ = cursor;
  if (cursor_ != nullptr) cursor_->handle_ = this;
  return *this;
}

void CursorHandle::reset() noexcept {
  if (Cursor* const cursor = std::exchange(cursor_, nullptr)) {
    cursor->handle_ = nullptr;
    cursor->release();
  }
}

Cursor& CursorHandle::revoked() {
  throw SqlError({DbError::Interact, "the rows of a query were used after their closure ended"});
}

std::string in_statement(std::string_view sql) {
  constexpr std::size_t limit = 200;
  std::string line;
  for (const char c : sql) {
    const bool continues_character = (static_cast<unsigned char>(c) & 0xc0) == 0x80;
    if (line.size() >= limit && !continues_character) {
      line += "...";
      break;
    }
    if (static_cast<unsigned char>(c) > ' ') {
      line += c;
    } else if (!line.empty() && line.back() != ' ') {
      line += ' ';
    }
  }
  if (line.ends_with(' ')) line.pop_back();
  return " (in \"" + line + "\")";
}

}  // namespace copool::detail
