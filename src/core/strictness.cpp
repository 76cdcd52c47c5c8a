#include "core/strictness.hpp"

#include "core/utf8.hpp"
#include "core/values/binding.hpp"

#include <copool/core/detail/cursor.hpp>

#include <boost/container_hash/hash.hpp>

namespace copool::detail {
namespace {

/// A program that pastes values into its SQL has a new statement for each call.
constexpr std::size_t most_warnings = 1000;

/// What is likely wrong with a parameter or with one of its items. Null if nothing is.
const char* find_mistake(const Param& param) {
  if (param.from_character) return "is a char, which is bound as a number: pass a string or an int";
  return param.visit([]<class T>(T value) -> const char* {
    if constexpr (std::same_as<T, std::string_view>) {
      if (find_invalid_utf8(value) != std::string_view::npos) {
        return "is text that is not UTF-8: convert it, or pass it as a Blob";
      }
    } else if constexpr (std::same_as<T, Items>) {
      while (!value.empty()) {
        if (const char* const mistake = find_mistake(value.pop_front())) return mistake;
      }
    }
    return nullptr;
  });
}

std::string with_statement(std::string_view problem, std::string_view sql) {
  return std::string(problem) + (sql.empty() ? "" : in_statement(sql));
}

}  // namespace

void Strictness::warn(std::string_view problem, std::string_view sql, const Caller& caller) const {
  const auto origin = [&] {
    return caller.name.empty() ? describe(caller.where) : std::string(caller.name);
  };
  const std::hash<std::string_view> hash;
  std::size_t key = hash(problem);
  boost::hash_combine(key, sql.empty() ? hash(origin()) : hash(sql));
  bool last = false;
  {
    const Lock lock(mutex_);
    if (warned_.size() == most_warnings || !warned_.insert(key).second) return;
    last = warned_.size() == most_warnings;
  }
  log_.warn("{}: {}", origin(), with_statement(problem, sql));
  if (last) log_.warn("{} likely mistakes have been logged, and no more will be", most_warnings);
}

void Strictness::report(std::string_view problem, std::string_view sql,
                        const Caller& caller) const {
  if (strict_) throw SqlError({DbError::Sql, with_statement(problem, sql)});
  warn(problem, sql, caller);
}

void Strictness::check(Params params, std::span<const std::size_t> used, std::string_view sql,
                       const Caller& caller) const {
  for (std::size_t n = 0; n < (used.empty() ? params.size() : used.size()); ++n) {
    const std::size_t i = used.empty() ? n : used[n];
    const Param& param = params[i];
    if (param.type() < Param::Type::Text && !param.from_character) continue;
    if (const char* const mistake = find_mistake(param)) {
      const bool has_items = param.is_list() || param.type() == Param::Type::Array;
      report(fmt::format("{}{} {}", has_items ? "an item of " : "", describe(param, i), mistake),
             sql, caller);
    }
  }
}

bool Strictness::rejects_own_error(const Caller& caller, std::string_view consequence) const {
  if (strict_) return true;
  warn(fmt::format("the function returned a std::expected with an error that is not a DbError. "
                   "That counts as success, so {}. Set the option strict to have it count as a "
                   "failure, or return a copool::Result",
                   consequence),
       {}, caller);
  return false;
}

void Strictness::check_callback(const Result<void>& returned, std::string_view name) const {
  if (returned) return;
  if (strict_) throw SqlError(returned.error());
  warn(fmt::format("its error is ignored: {}. To fail, throw or set the option strict",
                   returned.error().message()),
       {}, {.name = name});
}

}  // namespace copool::detail
