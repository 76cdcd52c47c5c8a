#pragma once

#include "postgres/connection/libpq.hpp"

#include <copool/core/detail/column_reader.hpp>

#include <optional>

namespace copool::detail {

/// One value as the server sends it, and its conversions. Their failures name `column` of `row`.
struct PgCell {
  ColumnType type() const noexcept;
  std::int64_t integer() const;
  double real() const;
  std::string_view text() const;
  /// The value, which must be a `bytea`.
  std::string_view bytea() const;
  /// The value, which must not be NULL.
  std::string_view raw() const;
  [[noreturn]] void mismatch(std::string_view wanted) const;

  const ColumnReader& row;
  int column;
  Oid oid;
  /// Nothing for NULL.
  std::optional<std::string_view> value = std::nullopt;
  /// It is part of an array with several dimensions, and so is not read as text.
  bool is_inner_array = false;
};

/// A NUL must follow `text`.
Blob decode_bytea(std::string_view text);

}  // namespace copool::detail
