#pragma once

// Statements as values, which a pool's `try_read` and `try_write` take in place of a closure.

#include <copool/core/queries.hpp>

#include <string>

namespace copool {
namespace detail {

/// A statement's text and arguments.
class OwnedSql {
 public:
  OwnedSql(std::string_view sql, SqlArgs args) : sql_(sql), args_(std::move(args)) {}

  const std::string& sql() const noexcept { return sql_; }
  const SqlArgs& args() const noexcept { return args_; }

 private:
  std::string sql_;
  SqlArgs args_;
};

/// What a statement returns.
enum class Fetch : std::uint8_t { Changes, One, Optional, All };

/// A closure that runs one statement. It is not an aggregate, so GCC 12 destroys it only once.
template <Fetch What, class T>
class [[nodiscard("this only describes a statement: pass it to a pool's try_read or try_write")]]
OneStatement : public OwnedSql {
 public:
  using OwnedSql::OwnedSql;

  /// Whether it converts its rows without calling the user's code.
  static constexpr bool has_plain_rows = !calls_from_sql<T>;

  template <class Db>
  auto operator()(Queries<Db>& db) const {
    if constexpr (What == Fetch::Changes) {
      return db.execute(sql(), args());
    } else if constexpr (What == Fetch::One) {
      return db.template query_one<T>(sql(), args());
    } else if constexpr (What == Fetch::Optional) {
      return db.template query_optional<T>(sql(), args());
    } else {
      return db.template query_all<T>(sql(), args());
    }
  }
};

template <Fetch What, class T>
inline constexpr bool is_one_statement<OneStatement<What, T>> = true;

template <class... Args>
SqlArgs own_arguments(const Args&... args) {
  SqlArgs owned;
  owned.add(args...);
  return owned;
}

namespace statement_makers {

// Each is as the connection's method of the same name, and copies its SQL and arguments.

template <class... Args>
OneStatement<Fetch::Changes, std::int64_t> execute(std::string_view sql, const Args&... args) {
  return {sql, detail::own_arguments(args...)};
}

template <class T, class... Args>
OneStatement<Fetch::One, T> query_one(std::string_view sql, const Args&... args) {
  return {sql, detail::own_arguments(args...)};
}

template <class T, class... Args>
OneStatement<Fetch::Optional, T> query_optional(std::string_view sql, const Args&... args) {
  return {sql, detail::own_arguments(args...)};
}

template <class T, class... Args>
OneStatement<Fetch::All, T> query_all(std::string_view sql, const Args&... args) {
  return {sql, detail::own_arguments(args...)};
}

}  // namespace statement_makers
}  // namespace detail

// Argument-dependent lookup ignores this directive, so it never prefers these to a user's function.
using namespace detail::statement_makers;

}  // namespace copool
