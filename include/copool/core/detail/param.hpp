#pragma once

#include <copool/core/value.hpp>

#include <concepts>
#include <cstdint>
#include <initializer_list>
#include <optional>
#include <span>
#include <string>
#include <type_traits>

namespace copool::detail {

using Bytes = std::span<const std::byte>;

template <class T>
inline constexpr bool is_optional = false;
template <class T>
inline constexpr bool is_optional<std::optional<T>> = true;

/// Not `signed char` or `unsigned char`, which are the 8-bit integers.
template <class T>
concept Character = std::same_as<T, char> || std::same_as<T, wchar_t> || std::same_as<T, char8_t> ||
                    std::same_as<T, char16_t> || std::same_as<T, char32_t>;

template <class T>
concept HasValueTraits = requires { typename ValueTraits<T>::Stored; };

/// One argument of a statement, with its type erased. A `std::variant` would cost every user's file
/// a good part of what copool adds to its compile time.
class Param {
 public:
  explicit Param(std::nullptr_t) noexcept {}
  explicit Param(bool value) noexcept : type_(Type::Boolean), number_{.boolean = value} {}
  explicit Param(std::int64_t value) noexcept : type_(Type::Integer), number_{.integer = value} {}
  explicit Param(std::uint64_t value) noexcept : type_(Type::Natural), number_{.natural = value} {}
  explicit Param(double value) noexcept : type_(Type::Real), number_{.real = value} {}
  explicit Param(std::string_view value) noexcept : type_(Type::Text), viewed_(value) {}
  explicit Param(Bytes value) noexcept
      : type_(Type::Binary), viewed_(reinterpret_cast<const char*>(value.data()), value.size()) {}

  /// Copies the text or bytes that it views.
  void own() {
    if (owned_.empty()) owned_ = viewed_;
  }

  /// Calls `f` with the value, as the type that it was made from.
  template <class F>
  auto visit(F&& f) const {
    const std::string_view chars = owned_.empty() ? viewed_ : owned_;
    switch (type_) {
      case Type::Boolean: return f(number_.boolean);
      case Type::Integer: return f(number_.integer);
      case Type::Natural: return f(number_.natural);
      case Type::Real: return f(number_.real);
      case Type::Text: return f(chars);
      case Type::Binary:
        return f(Bytes(reinterpret_cast<const std::byte*>(chars.data()), chars.size()));
      case Type::Null: break;
    }
    return f(nullptr);
  }

  /// Empty for a positional parameter.
  std::string_view name;
  /// It was made from a character, such as 'A', and holds that character's code.
  bool from_character = false;
  /// It was made from an integer type whose every value fits 32 signed bits.
  bool from_int = false;

 private:
  enum class Type : std::uint8_t { Null, Boolean, Integer, Natural, Real, Text, Binary };
  union Number {
    bool boolean;
    std::int64_t integer;
    std::uint64_t natural;
    double real;
  };

  Type type_ = Type::Null;
  Number number_{};
  std::string_view viewed_;
  std::string owned_;
};

using Params = std::initializer_list<Param>;

template <class T>
Param to_param(const T& value) {
  if constexpr (HasValueTraits<T>) {
    const typename ValueTraits<T>::Stored& stored = ValueTraits<T>::to_sql(value);
    Param param = to_param(stored);
    param.own();
    return param;
  } else if constexpr (is_optional<T>) {
    return value ? to_param(*value) : Param(nullptr);
  } else if constexpr (std::same_as<T, std::nullptr_t> || std::same_as<T, std::nullopt_t>) {
    return Param(nullptr);
  } else if constexpr (std::same_as<T, bool>) {
    return Param(value);
  } else if constexpr (Character<T>) {
    Param param(static_cast<std::int64_t>(value));
    param.from_character = true;
    return param;
  } else if constexpr (std::integral<T> && sizeof(T) <= (std::is_signed_v<T> ? 4 : 2)) {
    Param param(std::int64_t{value});
    param.from_int = true;
    return param;
  } else if constexpr (std::signed_integral<T>) {
    return Param(std::int64_t{value});
  } else if constexpr (std::unsigned_integral<T>) {
    return Param(std::uint64_t{value});
  } else if constexpr (std::floating_point<T>) {
    return Param(static_cast<double>(value));
  } else if constexpr (std::same_as<T, const char*> || std::same_as<T, char*>) {
    return value ? Param(std::string_view(value)) : Param(nullptr);
  } else if constexpr (std::convertible_to<const T&, std::string_view>) {
    return Param(std::string_view(value));
  } else {
    static_assert(std::convertible_to<const T&, Bytes>,
                  "copool: this type cannot be a parameter. Use an integer, bool, double, string, "
                  "Blob or std::optional of these, or specialise copool::ValueTraits.");
    return Param(Bytes(value));
  }
}

template <class T>
Param to_param(const Named<T>& argument) {
  Param param = to_param(argument.value);
  param.name = argument.name;
  return param;
}

}  // namespace copool::detail
