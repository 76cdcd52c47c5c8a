#pragma once

#include "core/values/stored_row.hpp"
#include "postgres/connection/cell.hpp"

namespace copool::detail {

/// Values in memory, as the server sent them: a copy of a row, or the elements of an array.
class PgTextRow final : public ColumnReader {
 public:
  /// A row whose values are yet to be added.
  explicit PgTextRow(std::shared_ptr<const RowHeader> header) : header_(std::move(header)) {}
  /// The elements of `array`, whose row must outlive them. Fails if it is not an array.
  explicit PgTextRow(const PgCell& array);

  void add(const PgCell& cell);

  std::string_view sql() const override { return header_ ? header_->sql : array_sql_; }
  int columns() const override { return static_cast<int>(values_.size()); }
  std::string_view column_name(int column) const override;
  ColumnType type(int column) const override { return cell(column).type(); }
  std::int64_t integer(int column) const override { return cell(column).integer(); }
  double real(int column) const override { return cell(column).real(); }
  std::string_view text(int column) const override { return cell(column).text(); }
  Bytes blob(int column) const override { return std::as_bytes(std::span(cell(column).bytea())); }
  std::shared_ptr<const ColumnReader> elements(int column) const override;

 private:
  struct Value {
    Oid oid;
    /// A `bytea` is already decoded, so that reading changes nothing.
    std::optional<std::string> chars;
    bool is_inner_array;
  };

  PgCell cell(int column) const;

  /// Null for an array.
  std::shared_ptr<const RowHeader> header_;
  std::string_view array_sql_;
  std::vector<Value> values_;
};

}  // namespace copool::detail
