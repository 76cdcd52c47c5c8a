#include "sqlite/connection/parameters.hpp"

#include "core/values/binding.hpp"
#include "sqlite/connection/list_table.hpp"
#include "sqlite/connection/placeholders.hpp"

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <optional>
#include <utility>

namespace copool::detail {
namespace {

/// The number in a parameter's name, as in `$2`, `:2` or `$2::text`.
std::optional<int> number_in(std::string_view name) {
  if (name.empty()) return std::nullopt;
  name = name.substr(1, name.find("::", 1) - 1);
  int number = 0;
  const char* const end = name.data() + name.size();
  const auto [stop, error] = std::from_chars(name.data(), end, number);
  return error == std::errc() && stop == end ? std::optional(number) : std::nullopt;
}

/// Why SQLite cannot take the value, or empty.
template <class T>
std::string_view unfit_for_sqlite(const T& value) noexcept {
  if constexpr (std::same_as<T, double>) {
    if (std::isnan(value)) return "is NaN, which would become NULL";
  } else if constexpr (std::same_as<T, std::uint64_t>) {
    if (!std::in_range<std::int64_t>(value)) return "does not fit a signed 64-bit integer";
  } else if constexpr (std::same_as<T, Unbindable>) {
    return value.problem;
  }
  return {};
}

/// What is wrong with a parameter that has items, or empty.
std::string unfit_items(const Param& param) {
  if (!param.is_list()) {
    return "is a std::vector, but only PostgreSQL has arrays: for IN (...), pass copool::list";
  }
  for (Items items = param.items(); !items.empty();) {
    const std::string_view problem =
        items.pop_front().visit([](const auto& value) { return unfit_for_sqlite(value); });
    if (!problem.empty()) return fmt::format("has an item that {}", problem);
  }
  return {};
}

[[noreturn]] void refuse_value(const Param& param, std::size_t position, std::string_view problem,
                               std::string_view sql) {
  refuse_arguments(fmt::format("{} {}", describe(param, position), problem), sql);
}

}  // namespace

Parameters::Parameters(sqlite3_stmt* statement, std::string_view sql)
    : statement_(statement),
      count_(static_cast<std::size_t>(sqlite3_bind_parameter_count(statement))) {
  // Looking a name up takes a search, so a long list of `?` is not walked.
  if (sql.find_first_of("$:@") != std::string_view::npos) read_numbering();
}

std::span<const std::string_view> Parameters::names() {
  if (names_.size() != count_) {
    name_copies_.resize(count_);
    for (int index = 0; std::string & copy : name_copies_) {
      if (const char* const name = sqlite3_bind_parameter_name(statement_, ++index)) copy = name;
    }
    names_.assign(name_copies_.begin(), name_copies_.end());
  }
  return names_;
}

void Parameters::read_numbering() {
  // To SQLite `$2` is only a name, whose index is its order of first appearance.
  std::vector<std::size_t> positions;
  for (int index = 0; const std::string_view name : names()) {
    ++index;
    const std::optional<int> number = number_in(name);
    if (!number) continue;
    if (*number != index) order_ = Order::AgainstNumbers;
    if (*number >= 1 && std::cmp_less_equal(*number, count_) &&
        name == '$' + std::to_string(*number)) {
      positions.push_back(static_cast<std::size_t>(*number - 1));
    }
  }
  if (order_ == Order::AgainstNumbers && positions.size() == count_) {
    by_number_ = std::move(positions);
    order_ = Order::ByNumber;
  }
}

Parameters::Order Parameters::match(Params params, std::string_view sql) {
  if (are_named(params, sql)) {
    positions_ = by_name_ = match_by_name(names(), params, sql);
    return Order::AsWritten;
  }
  if (params.size() != count_) {
    refuse_arguments(
        fmt::format("the statement takes {} parameter(s), but was given {}", count_, params.size()),
        sql);
  }
  positions_ = by_number_;
  return order_;
}

int Parameters::bind(Params params, std::string_view sql) const {
  for (std::size_t parameter = 0; parameter < count_; ++parameter) {
    const int index = static_cast<int>(parameter) + 1;
    const std::size_t position = position_of(parameter);
    const Param& param = params[position];
    const int code = param.visit([&]<class T>(const T& value) {
      if (const std::string_view problem = unfit_for_sqlite(value); !problem.empty()) {
        refuse_value(param, position, problem, sql);
      }
      if constexpr (std::integral<T>) {
        return sqlite3_bind_int64(statement_, index, static_cast<sqlite3_int64>(value));
      } else if constexpr (std::same_as<T, double>) {
        return sqlite3_bind_double(statement_, index, value);
      } else if constexpr (std::same_as<T, std::string_view>) {
        // To SQLite a null pointer is NULL, and an empty view may hold one.
        return sqlite3_bind_text64(statement_, index, value.empty() ? "" : value.data(),
                                   value.size(), SQLITE_STATIC, SQLITE_UTF8);
      } else if constexpr (std::same_as<T, Bytes>) {
        return value.empty() ? sqlite3_bind_zeroblob(statement_, index, 0)
                             : sqlite3_bind_blob64(statement_, index, value.data(), value.size(),
                                                   SQLITE_STATIC);
      } else if constexpr (std::same_as<T, Items>) {
        if (const std::string problem = unfit_items(param); !problem.empty()) {
          refuse_value(param, position, problem, sql);
        }
        return bind_list(statement_, index, param);
      } else {
        return sqlite3_bind_null(statement_, index);
      }
    });
    if (code != SQLITE_OK) return code;
  }
  return SQLITE_OK;
}

std::string Parameters::rewrite_for_lists(Params params, std::string_view sql) {
  match(params, sql);
  std::string rewritten;
  const char* copied_to = sql.data();
  int highest = 0;
  for (const Placeholder& placeholder : find_placeholders(sql)) {
    // SQLite's own rule: a bare `?` takes the number after the highest so far.
    const std::string_view text = placeholder.text;
    const int index = text == "?" ? highest + 1
                      : text[0] == '?'
                          ? number_in(text).value_or(0)
                          : sqlite3_bind_parameter_index(statement_, std::string(text).c_str());
    if (index < 1 || std::cmp_greater(index, count_)) continue;
    highest = std::max(highest, index);
    const std::size_t position = position_of(static_cast<std::size_t>(index - 1));
    if (!params[position].is_list()) continue;
    if (!placeholder.fills_in) refuse_misplaced_list(params[position], position, sql);
    // The plus takes away the column's affinity, so that items compare as bound values do.
    rewritten.append(copied_to, text.data())
        .append(fmt::format("SELECT +value FROM {}({})", list_table, text));
    copied_to = text.data() + text.size();
  }
  return rewritten.append(copied_to, sql.data() + sql.size());
}

}  // namespace copool::detail
