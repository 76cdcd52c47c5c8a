#pragma once

// Makes boost::uuids::uuid a value: `uuid` on PostgreSQL, and lower-case text on SQLite.

#include <copool/core/detail/convert.hpp>

#include <boost/uuid/string_generator.hpp>
#include <boost/uuid/uuid.hpp>
#include <boost/uuid/uuid_io.hpp>
#include <stdexcept>

namespace copool::detail {

template <>
struct BuiltIn<boost::uuids::uuid> {
  static Param to_param(const boost::uuids::uuid& id) {
    return Param(Param::Type::Text, boost::uuids::to_string(id));
  }

  static boost::uuids::uuid read(const ColumnReader& row, int column) {
    const ColumnType type = row.type(column);
    if (type == ColumnType::Blob) {
      boost::uuids::uuid id{};
      row.copy_blob(column, std::as_writable_bytes(std::span(id.begin(), id.end())));
      return id;
    }
    if (type != ColumnType::Text) row.fail_on_type(column, "a UUID");
    const std::string_view text = row.text(column);
    try {
      return boost::uuids::string_generator()(text.begin(), text.end());
    } catch (const std::runtime_error&) {
      row.fail(column, "holds text that is not a UUID");
    }
  }
};

}  // namespace copool::detail
