#pragma once

#include <copool/core/value.hpp>

#include <concepts>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <type_traits>
#include <variant>

namespace copool::detail {

using Bytes = std::span<const std::byte>;

template <class T>
inline constexpr bool is_optional = false;
template <class T>
inline constexpr bool is_optional<std::optional<T>> = true;

template <class T>
concept HasValueTraits = requires { typename ValueTraits<T>::Stored; };

/// One argument of a statement, with its type erased.
struct Param {
  using Value = std::variant<std::nullptr_t, bool, std::int64_t, std::uint64_t, double,
                             std::string_view, Bytes>;

  Value value;
  /// Empty for a positional parameter.
  std::string_view name;
  /// Holds text or bytes that a trait made, which `value` then views. A vector's buffer stays
  /// where it is when the vector moves.
  Blob storage;

  /// Copies what `value` views into `storage`.
  void own();
};

template <class T>
Param to_param(const T& value) {
  const auto plain = [](Param::Value erased) { return Param{erased, {}, {}}; };
  if constexpr (HasValueTraits<T>) {
    const typename ValueTraits<T>::Stored& stored = ValueTraits<T>::to_sql(value);
    Param param = to_param(stored);
    param.own();
    return param;
  } else if constexpr (is_optional<T>) {
    return value ? to_param(*value) : plain(nullptr);
  } else if constexpr (std::same_as<T, std::nullptr_t> || std::same_as<T, std::nullopt_t>) {
    return plain(nullptr);
  } else if constexpr (std::same_as<T, bool>) {
    return plain(value);
  } else if constexpr (std::signed_integral<T>) {
    return plain(std::int64_t{value});
  } else if constexpr (std::unsigned_integral<T>) {
    return plain(std::uint64_t{value});
  } else if constexpr (std::floating_point<T>) {
    return plain(static_cast<double>(value));
  } else if constexpr (std::same_as<T, const char*> || std::same_as<T, char*>) {
    return value ? plain(std::string_view(value)) : plain(nullptr);
  } else if constexpr (std::convertible_to<const T&, std::string_view>) {
    return plain(std::string_view(value));
  } else {
    static_assert(std::convertible_to<const T&, Bytes>,
                  "copool: this type cannot be a parameter. Use an integer, bool, double, string, "
                  "Blob or std::optional of these, or specialise copool::ValueTraits.");
    return plain(Bytes(value));
  }
}

template <class T>
Param to_param(const Named<T>& argument) {
  Param param = to_param(argument.value);
  param.name = argument.name;
  return param;
}

}  // namespace copool::detail
