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

/// A parameter that is matched by name. Made by `named`.
template <class T>
struct Named {
  std::string_view name;
  const T& value;
};

/// Gives `value` to the parameter `:name`, `@name` or `$name`. The sign may be left out.
template <class T>
Named<T> named(std::string_view name, const T& value) {
  return {name, value};
}

}  // namespace copool
