#include "postgres/connection/text_row.hpp"

#include "postgres/connection/array_text.hpp"
#include "postgres/connection/type_oids.hpp"

namespace copool::detail {

PgTextRow::PgTextRow(const PgCell& array)
    : ColumnReader(array.row, array.column), array_sql_(array.row.sql()) {
  const auto elements = parse_array(array.raw());
  if (!elements || array.type() != ColumnType::Text || may_resemble_array(array.oid)) {
    array.mismatch("an array");
  }
  values_.reserve(elements->size());
  for (const ArrayElement& element : *elements) {
    const bool inner = element.kind == ArrayElement::Kind::Array;
    PgCell cell{.row = *this,
                .column = columns(),
                .oid = inner ? array.oid : element_type_of(array.oid),
                .is_inner_array = inner};
    if (element.kind != ArrayElement::Kind::Null) cell.value = element.text;
    add(cell);
  }
}

void PgTextRow::add(const PgCell& cell) {
  std::optional<std::string> chars(cell.value);
  if (cell.type() == ColumnType::Blob) {
    const Blob bytes = decode_bytea(*chars);
    chars->assign(reinterpret_cast<const char*>(bytes.data()), bytes.size());
  }
  values_.push_back({cell.oid, std::move(chars), cell.is_inner_array});
}

PgCell PgTextRow::cell(int column) const {
  const Value& value = values_[static_cast<std::size_t>(column)];
  return {*this, column, value.oid, value.chars, value.is_inner_array};
}

std::string_view PgTextRow::column_name(int column) const {
  return header_ ? header_->names[static_cast<std::size_t>(column)] : std::string_view();
}

std::shared_ptr<const ColumnReader> PgTextRow::elements(int column) const {
  return std::make_shared<PgTextRow>(cell(column));
}

}  // namespace copool::detail
