#include "core/values/binding.hpp"

#include <copool/core/detail/column_reader.hpp>

#include <spdlog/fmt/fmt.h>

#include <algorithm>

namespace copool::detail {

std::string describe(const Param& param, std::size_t position) {
  return param.name.empty() ? fmt::format("parameter {}", position + 1)
                            : fmt::format("parameter \"{}\"", param.name);
}

void refuse_arguments(std::string_view problem, std::string_view sql) {
  throw SqlError({DbError::Sql, std::string(problem) + in_statement(sql)});
}

void refuse_misplaced_list(const Param& list, std::size_t position, std::string_view sql) {
  refuse_arguments(describe(list, position) + " is a list, which can only stand alone in IN (...)",
                   sql);
}

bool are_named(Params params, std::string_view sql) {
  const bool named = !params.empty() && !params.front().name.empty();
  for (const Param& param : params) {
    if (param.name.empty() == named) {
      refuse_arguments("named and positional arguments cannot be mixed", sql);
    }
  }
  return named;
}

std::vector<std::size_t> match_by_name(std::span<const std::string_view> names, Params params,
                                       std::string_view sql) {
  constexpr std::size_t none = SIZE_MAX;
  std::vector<std::size_t> positions(names.size(), none);
  for (std::size_t position = 0; position < params.size(); ++position) {
    const std::string_view given = params[position].name;
    const auto found =
        std::ranges::find_if(names.rbegin(), names.rend(), [&](std::string_view name) {
          return !name.empty() && (given == name || given == name.substr(1));
        });
    if (found == names.rend()) {
      if (params[position].from_field) continue;
      refuse_arguments(fmt::format("the statement has no parameter \"{}\"", given), sql);
    }
    std::size_t& argument = positions[static_cast<std::size_t>(names.rend() - found) - 1];
    if (argument != none) {
      refuse_arguments(fmt::format("the parameter \"{}\" was given twice", given), sql);
    }
    argument = position;
  }
  for (std::size_t i = 0; i < names.size(); ++i) {
    if (positions[i] != none) continue;
    refuse_arguments(fmt::format("the arguments are named, and none is for the parameter \"{}\"",
                                 names[i].empty() ? "?" : names[i]),
                     sql);
  }
  return positions;
}

bool binds_by_name(const RowSource& rows, bool has_named_parameters, std::string_view sql) {
  if (!has_named_parameters || !rows.has_structs()) return false;
  if (!all_named(rows.fields())) {
    refuse_arguments(
        "the parameters have names, but a field of the rows is a reference, a tuple or an array, "
        "and so has none: write $1, $2 and so on",
        sql);
  }
  return true;
}

DbError in_row(const DbError& error, std::int64_t row) {
  return error.kind() == DbError::Sql ? error.with_context(fmt::format("row {}", row)) : error;
}

}  // namespace copool::detail
