#pragma once

// The rules for matching arguments to parameters that all databases share.

#include <copool/core/detail/row_source.hpp>
#include <copool/core/error.hpp>

#include <vector>

namespace copool::detail {

/// `parameter 2` or `parameter "name"`, for the argument at `position`, which starts at 0.
std::string describe(const Param& param, std::size_t position);

/// Throws an `Sql` error that names the statement.
[[noreturn]] void refuse_arguments(std::string_view problem, std::string_view sql);
[[noreturn]] void refuse_misplaced_list(const Param& list, std::size_t position,
                                        std::string_view sql);

/// Whether the arguments have names. Throws if only some have.
bool are_named(Params params, std::string_view sql);

/// For each of a statement's parameters, whose `names` have their signs, the position of its
/// argument. Throws unless each has one argument, and each argument but a struct's field is used.
std::vector<std::size_t> match_by_name(std::span<const std::string_view> names, Params params,
                                       std::string_view sql);

/// Whether `execute_many` binds its rows by name. Throws if it should, but the names are not known.
bool binds_by_name(const RowSource& rows, bool has_named_parameters, std::string_view sql);

/// For the failure of row number `row` of an `execute_many`, which starts at 1.
DbError in_row(const DbError& error, std::int64_t row);

}  // namespace copool::detail
