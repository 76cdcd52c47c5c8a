#include <copool/core/sql_row.hpp>

#include "core/values/column_names.hpp"

#include <spdlog/fmt/fmt.h>

namespace copool {

std::size_t SqlRow::size() const noexcept {
  return values_ ? static_cast<std::size_t>(values_->columns()) : 0;
}

bool SqlRow::contains(std::string_view name) const noexcept {
  return values_ && detail::has_column(*values_, name);
}

std::string_view SqlRow::name(std::size_t position) const {
  return values().column_name(column_at(position));
}

SqlRow::Type SqlRow::type(std::size_t position) const { return values().type(column_at(position)); }
SqlRow::Type SqlRow::type(std::string_view name) const { return values().type(column_named(name)); }

int SqlRow::column_at(std::size_t position) const {
  if (position >= size()) {
    values().fail(
        fmt::format("the row has {} column(s), so there is none at position {}", size(), position));
  }
  return static_cast<int>(position);
}

int SqlRow::column_named(std::string_view name) const {
  return detail::find_column(values(), name);
}

const detail::ColumnReader& SqlRow::values() const {
  if (!values_) throw SqlError({DbError::Sql, "the SqlRow is empty: it is not from a query"});
  return *values_;
}

}  // namespace copool
