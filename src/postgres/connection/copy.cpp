#include "postgres/connection/copy.hpp"

#include "core/values/binding.hpp"
#include "postgres/connection/arguments.hpp"
#include "postgres/connection/socket_wait.hpp"
#include "postgres/connection/sql_text.hpp"

#include <copool/core/detail/cursor.hpp>
#include <copool/core/error.hpp>

namespace copool::detail {
namespace {

constexpr std::size_t copy_chunk = std::size_t{64} * 1024;

std::string copy_name(std::string_view name) {
  if (name.empty() || name.contains('\0')) {
    throw SqlError({DbError::Sql, "copy_in: a name is empty or holds a NUL byte"});
  }
  return quote_name(name);
}

}  // namespace

std::string copy_statement(std::string_view table, const std::vector<std::string>& columns,
                           std::size_t fields) {
  std::string sql = "COPY ";
  if (const std::size_t dot = table.find('.'); dot != std::string_view::npos) {
    sql += copy_name(table.substr(0, dot)) + '.';
    table.remove_prefix(dot + 1);
  }
  sql += copy_name(table) + " (";
  for (const std::string& column : columns) {
    sql += (sql.ends_with('(') ? "" : ", ") + copy_name(column);
  }
  sql += ") FROM STDIN";
  if (columns.size() != fields) {
    throw SqlError({DbError::Sql, fmt::format("copy_in names {} column(s), but a row has {}{}",
                                              columns.size(), fields, in_statement(sql))});
  }
  return sql;
}

void CopyWriter::add(std::span<const Param> row) {
  if (stop_.requested()) throw SqlError(call_stopped());
  ++rows_;
  for (std::size_t field = 0; field < row.size(); ++field) {
    row[field].visit([&]<class T>(const T& value) {
      if constexpr (std::is_null_pointer_v<T>) {
        buffer_ += "\\N";
      } else if constexpr (std::same_as<T, std::string_view>) {
        add_text(value, field);
        buffer_ += utc_suffix(row[field]);
      } else if constexpr (std::same_as<T, Items>) {
        if (row[field].is_list()) fail(field, "is a list: an array takes a std::vector");
        std::string array;
        if (const std::string problem = append_array(array, value); !problem.empty()) {
          fail(field, problem);
        }
        add_text(array, field);
      } else if constexpr (std::same_as<T, Unbindable>) {
        fail(field, value.problem);
      } else if constexpr (std::same_as<T, Bytes>) {
        add_bytes(value);
      } else {
        append_number(buffer_, value);
      }
    });
    buffer_ += field + 1 == row.size() ? '\n' : '\t';
  }
  if (buffer_.size() >= copy_chunk) flush();
}

void CopyWriter::fail(std::size_t field, std::string_view problem) const {
  refuse_arguments(fmt::format("field {} of row {} {}", field + 1, rows_, problem), sql_);
}

void CopyWriter::add_text(std::string_view text, std::size_t field) {
  std::size_t plain_from = 0;
  for (std::size_t at = 0; at < text.size(); ++at) {
    const char* escape = nullptr;
    switch (text[at]) {
      case '\\': escape = "\\\\"; break;
      case '\t': escape = "\\t"; break;
      case '\n': escape = "\\n"; break;
      case '\r': escape = "\\r"; break;
      case '\0': fail(field, text_with_nul);
      default: continue;
    }
    buffer_.append(text.substr(plain_from, at - plain_from)).append(escape);
    plain_from = at + 1;
  }
  buffer_.append(text.substr(plain_from));
}

void CopyWriter::add_bytes(Bytes bytes) {
  constexpr std::string_view digits = "0123456789abcdef";
  buffer_ += "\\\\x";
  for (const std::byte byte : bytes) {
    buffer_ += digits[std::to_integer<std::size_t>(byte) / 16];
    buffer_ += digits[std::to_integer<std::size_t>(byte) % 16];
    if (buffer_.size() >= copy_chunk) flush();
  }
}

void CopyWriter::flush() {
  for (std::size_t at = 0; at < buffer_.size(); at += copy_chunk) {
    const auto size = static_cast<int>(std::min(copy_chunk, buffer_.size() - at));
    if (PQputCopyData(connection_, buffer_.data() + at, size) != 1) {
      throw SqlError(DbError(DbError::Sql, "the connection was lost" + in_statement(sql_))
                         .with_sqlstate("08006"));
    }
  }
  buffer_.clear();
}

}  // namespace copool::detail
