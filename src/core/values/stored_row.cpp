#include "core/values/stored_row.hpp"

#include <cmath>

namespace copool::detail {
namespace {

bool is_int64(double value) {
  return value >= -0x1p63 && value < 0x1p63 && std::trunc(value) == value;
}

}  // namespace

std::int64_t exact_integer(const ColumnReader& row, int column, double value) {
  if (!is_int64(value)) row.fail_on_type(column, "an integer");
  return static_cast<std::int64_t>(value);
}

double exact_real(const ColumnReader& row, int column, std::int64_t value) {
  const auto number = static_cast<double>(value);
  if (!is_int64(number) || static_cast<std::int64_t>(number) != value) {
    row.fail(column, "holds an integer that a double cannot hold exactly");
  }
  return number;
}

StoredRow::StoredRow(std::shared_ptr<const RowHeader> header, const ColumnReader& row)
    : header_(std::move(header)) {
  values_.reserve(header_->names.size());
  for (int column = 0; column < row.columns(); ++column) values_.push_back(copy(row, column));
}

StoredRow::Value StoredRow::copy(const ColumnReader& row, int column) {
  switch (row.type(column)) {
    case ColumnType::Boolean:
    case ColumnType::Integer: return row.integer(column);
    case ColumnType::Real: return row.real(column);
    case ColumnType::Text: return std::string(row.text(column));
    case ColumnType::Blob: return row.copy_blob(column);
    case ColumnType::Null: break;
  }
  return {};
}

std::string_view StoredRow::column_name(int column) const {
  return header_->names[static_cast<std::size_t>(column)];
}

ColumnType StoredRow::type(int column) const {
  return static_cast<ColumnType>(values_[static_cast<std::size_t>(column)].index());
}

std::int64_t StoredRow::integer(int column) const {
  if (const auto* value = get_if<std::int64_t>(column)) return *value;
  if (const auto* value = get_if<double>(column)) return exact_integer(*this, column, *value);
  fail_on_type(column, "an integer");
}

double StoredRow::real(int column) const {
  if (const auto* value = get_if<double>(column)) return *value;
  if (const auto* value = get_if<std::int64_t>(column)) return exact_real(*this, column, *value);
  fail_on_type(column, "a number");
}

std::string_view StoredRow::text(int column) const {
  if (const auto* value = get_if<std::string>(column)) return *value;
  fail_on_type(column, "text");
}

Bytes StoredRow::blob(int column) const {
  if (const auto* value = get_if<Blob>(column)) return *value;
  fail_on_type(column, "a blob");
}

}  // namespace copool::detail
