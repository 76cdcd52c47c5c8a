#pragma once

#include <copool/core/detail/cursor.hpp>

#include <variant>

namespace copool::detail {

/// What the copied rows of one result share.
struct RowHeader {
  std::string sql;
  std::vector<std::string> names = {};
};

// SQLite's two conversions between numbers. Each fails if it would change the value.
std::int64_t exact_integer(const ColumnReader& row, int column, double value);
double exact_real(const ColumnReader& row, int column, std::int64_t value);

/// A row in memory, whose values convert as those of a SQLite statement do.
class StoredRow final : public ColumnReader {
 public:
  StoredRow(std::shared_ptr<const RowHeader> header, const ColumnReader& row);

  std::string_view sql() const override { return header_->sql; }
  int columns() const override { return static_cast<int>(values_.size()); }
  std::string_view column_name(int column) const override;
  ColumnType type(int column) const override;
  std::int64_t integer(int column) const override;
  double real(int column) const override;
  std::string_view text(int column) const override;
  Bytes blob(int column) const override;

 private:
  /// In the order of `ColumnType`. SQLite has no booleans.
  using Value = std::variant<std::monostate, bool, std::int64_t, double, std::string, Blob>;

  static Value copy(const ColumnReader& row, int column);
  template <class T>
  const T* get_if(int column) const {
    return std::get_if<T>(&values_[static_cast<std::size_t>(column)]);
  }

  const std::shared_ptr<const RowHeader> header_;
  std::vector<Value> values_;
};

}  // namespace copool::detail
