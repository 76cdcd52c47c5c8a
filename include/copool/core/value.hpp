#pragma once

#include <cstddef>
#include <string_view>
#include <vector>

namespace copool {

using Blob = std::vector<std::byte>;

/// Specialise this to use your own type as a parameter and as a column:
///
///     template <>
///     struct copool::ValueTraits<UserId> {
///       using Stored = std::int64_t;  // any type that is already a value
///       static Stored to_sql(const UserId& id) { return id.number; }
///       static UserId from_sql(Stored number) { return UserId{number}; }
///     };
template <class T>
struct ValueTraits;

/// As a row type, reads the struct `T` by matching its field names to the column names. The query
/// returns `T` itself.
template <class T>
struct ByName {};

/// A parameter that is matched by name. Made by `named`.
template <class T>
struct Named {
  std::string_view name;
  const T& value;
};

/// Binds `value` to the parameter `:name`, or on SQLite `@name` or `$name`. The sign is optional.
template <class T>
Named<T> named(std::string_view name, const T& value) {
  return {name, value};
}

}  // namespace copool
