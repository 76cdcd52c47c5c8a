#include "core/strictness.hpp"

#include <copool/core/detail/cursor.hpp>

#include <boost/container_hash/hash.hpp>

namespace copool::detail {
namespace {

/// A program that pastes values into its SQL has a new statement for each call.
constexpr std::size_t most_warnings = 1000;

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
