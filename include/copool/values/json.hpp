#pragma once

// Makes boost::json::value a value: `json` or `jsonb` on PostgreSQL, and text on SQLite.
// The program must link Boost.JSON, or include <boost/json/src.hpp> in one of its files.

#include <copool/core/detail/convert.hpp>

#include <algorithm>
#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>

namespace copool::detail {

template <>
struct BuiltIn<boost::json::value> {
  /// SQLite's own limit. Boost's default of 32 would refuse values that had been stored.
  static constexpr std::size_t max_depth = 1000;

  static Param to_param(const boost::json::value& json) {
    if (!is_finite(json))
      return Param(Unbindable{"holds NaN or infinity, which JSON does not have"});
    return Param(Param::Type::Text, boost::json::serialize(json));
  }

  static boost::json::value read(const ColumnReader& row, int column) {
    // SQLite stores the text of a number as a number, in a column that is declared as JSON.
    const ColumnType type = row.type(column);
    if (type == ColumnType::Integer) return row.integer(column);
    if (type == ColumnType::Real) return row.real(column);
    if (type != ColumnType::Text) row.fail_on_type(column, "JSON");

    boost::json::parse_options options;
    options.max_depth = max_depth;
    boost::system::error_code error;
    boost::json::value json = boost::json::parse(row.text(column), error, {}, options);
    if (error) row.fail(column, "holds text that is not JSON: " + error.message());
    return json;
  }

 private:
  static bool is_finite(const boost::json::value& json) {
    if (json.is_array()) return std::ranges::all_of(json.get_array(), is_finite);
    if (json.is_object()) {
      return std::ranges::all_of(json.get_object(),
                                 [](const auto& member) { return is_finite(member.value()); });
    }
    return !json.is_double() || std::isfinite(json.get_double());
  }
};

}  // namespace copool::detail
