#pragma once

#include <copool/core/detail/param.hpp>
#include <copool/core/value.hpp>

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

namespace copool::detail {

enum class ColumnType : std::uint8_t { Null, Boolean, Integer, Real, Text, Blob };

/// The columns of one row. Failures throw `SqlError`.
class ColumnReader {
 public:
  ColumnReader() = default;
  ColumnReader(const ColumnReader&) = delete;
  ColumnReader& operator=(const ColumnReader&) = delete;

  virtual std::string_view sql() const = 0;
  virtual int columns() const = 0;
  virtual std::string_view column_name(int column) const = 0;
  /// The type of the value in this row.
  virtual ColumnType type(int column) const = 0;
  /// These refuse NULL and a value of another type. Views last as long as the row.
  virtual std::int64_t integer(int column) const = 0;
  virtual double real(int column) const = 0;
  virtual std::string_view text(int column) const = 0;
  virtual Bytes blob(int column) const = 0;
  /// The elements of an array, as the columns of a row that must not outlive this one. By default
  /// it fails, as on SQLite.
  virtual std::shared_ptr<const ColumnReader> elements(int column) const;

  bool is_null(int column) const { return type(column) == ColumnType::Null; }
  /// An integer from `min` to `max`.
  std::int64_t integer_within(int column, std::int64_t min, std::int64_t max) const;
  Blob copy_blob(int column) const;
  /// Refuses a blob of another size than `out`.
  void copy_blob(int column, std::span<std::byte> out) const;

  /// Throw an `Sql` error that names the statement, and the column.
  [[noreturn]] void fail(std::string_view problem) const;
  [[noreturn]] void fail(int column, std::string_view problem) const;
  /// Fails because the column holds NULL, or another type than `wanted`, such as "an integer".
  [[noreturn]] void fail_on_type(int column, std::string_view wanted) const;
  /// Call while handling an exception from `ValueTraits::from_sql`. The exception keeps its type,
  /// and if it ends the call, the error names the column and the statement.
  void note_conversion_failure(int column) const noexcept;

 protected:
  ~ColumnReader() = default;
  /// For the elements of the array in a column of `row`.
  ColumnReader(const ColumnReader& row, int column) : array_row_(&row), array_column_(column) {}

 private:
  std::string describe(int column) const;

  const ColumnReader* array_row_ = nullptr;
  int array_column_ = 0;
};

/// The statement on one line, and cut to a readable length.
std::string on_one_line(std::string_view sql);
/// The same as ` (in "SELECT ...")`, for the end of a message.
std::string in_statement(std::string_view sql);

}  // namespace copool::detail
