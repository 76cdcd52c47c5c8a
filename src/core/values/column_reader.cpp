#include <copool/core/detail/column_reader.hpp>

#include "core/conversion_site.hpp"

#include <copool/core/error.hpp>

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <utility>

namespace copool::detail {

std::shared_ptr<const ColumnReader> ColumnReader::elements(int column) const {
  fail(column, "cannot be read as a std::vector: only PostgreSQL has arrays");
}

std::int64_t ColumnReader::integer_within(int column, std::int64_t min, std::int64_t max) const {
  const std::int64_t value = integer(column);
  if (value < min || value > max) {
    fail(column,
         fmt::format("holds an integer that does not fit the type asked for ({} to {})", min, max));
  }
  return value;
}

Blob ColumnReader::copy_blob(int column) const {
  const Bytes bytes = blob(column);
  return {bytes.begin(), bytes.end()};
}

void ColumnReader::copy_blob(int column, std::span<std::byte> out) const {
  const Bytes bytes = blob(column);
  if (bytes.size() != out.size()) {
    fail(column, fmt::format("holds a blob of {} byte(s), but the type asked for has {}",
                             bytes.size(), out.size()));
  }
  std::ranges::copy(bytes, out.begin());
}

std::string ColumnReader::describe(int column) const {
  if (array_row_ != nullptr) {
    return fmt::format("element {} of {}", column + 1, array_row_->describe(array_column_));
  }
  return fmt::format("column {} (\"{}\")", column + 1, column_name(column));
}

void ColumnReader::fail(std::string_view problem) const {
  throw SqlError({DbError::Sql, std::string(problem) + in_statement(sql())});
}

void ColumnReader::fail(int column, std::string_view problem) const {
  fail(fmt::format("{} {}", describe(column), problem));
}

void ColumnReader::fail_on_type(int column, std::string_view wanted) const {
  std::string_view held;
  switch (type(column)) {
    case ColumnType::Null: fail(column, "is NULL, but the type asked for is not a std::optional");
    case ColumnType::Boolean: held = "a boolean"; break;
    case ColumnType::Integer: held = "an integer"; break;
    case ColumnType::Real: held = "a real number"; break;
    case ColumnType::Text: held = "text"; break;
    case ColumnType::Blob: held = "a blob"; break;
  }
  fail(column, fmt::format("holds {} where {} is wanted", held, wanted));
}

void ColumnReader::note_conversion_failure(int column) const noexcept {
  set_conversion_site({describe(column), in_statement(sql())});
}

std::string on_one_line(std::string_view sql) {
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
  return line;
}

std::string in_statement(std::string_view sql) { return " (in \"" + on_one_line(sql) + "\")"; }

}  // namespace copool::detail
