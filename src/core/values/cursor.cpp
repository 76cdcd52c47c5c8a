#include <copool/core/detail/cursor.hpp>

#include "core/values/column_names.hpp"
#include "core/values/stored_row.hpp"

#include <spdlog/fmt/fmt.h>

#include <utility>

namespace copool::detail {

std::shared_ptr<const ColumnReader> Cursor::copy_row() {
  return std::make_shared<StoredRow>(header(), *this);
}

void Cursor::match_columns(const RowShape& shape) {
  if (shape.by_name) {
    column_of_field_ = columns_by_name(*this, shape.fields);
  } else if (std::cmp_not_equal(columns(), shape.fields.size())) {
    fail(fmt::format("the query returns {} column(s), but the type asked for has {}", columns(),
                     shape.fields.size()));
  } else if (const std::string problem = describe_swapped_column(*this, shape.fields);
             !problem.empty()) {
    report_mistake(problem);
  }
  matched_ = &shape;
}

const std::shared_ptr<const RowHeader>& Cursor::header() {
  if (!header_) {
    RowHeader header{.sql = std::string(sql())};
    for (int column = 0; column < columns(); ++column) {
      header.names.emplace_back(column_name(column));
    }
    header_ = std::make_shared<RowHeader>(std::move(header));
  }
  return header_;
}

void Cursor::forget_columns() noexcept {
  matched_ = nullptr;
  header_.reset();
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

DbError no_rows(std::string_view sql) {
  return DbError(DbError::Sql, "the query returned no row" + in_statement(sql))
      .with_cause(DbError::Cause::NoRows);
}

}  // namespace copool::detail
