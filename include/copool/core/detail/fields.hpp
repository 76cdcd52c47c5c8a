#pragma once

// The fields of a tuple or a plain struct: their types, their names and their values.

#include <copool/core/detail/built_in.hpp>
#include <copool/core/detail/cursor.hpp>

#include <boost/pfr/core.hpp>
#include <tuple>

namespace boost::uuids {
struct uuid;
}

namespace copool::detail {

template <class T>
concept TupleLike = requires { sizeof(std::tuple_size<T>); };

/// A tuple or a plain struct that is not a value itself. A UUID is never one, so that without its
/// header it gets the error that names that header.
template <class T>
concept Composite =
    !HasValueTraits<T> && !HasBuiltIn<T> && !is_named<T> && !std::same_as<T, boost::uuids::uuid> &&
    (TupleLike<T> || (std::is_class_v<T> && std::is_aggregate_v<T>));

/// A field that is a row of its own. One that converts to text or bytes is a single parameter.
template <class T>
concept Nested = Composite<T> && !std::convertible_to<const T&, std::string_view> &&
                 !std::convertible_to<const T&, Bytes>;

/// An optional row, which is empty when all its columns are NULL.
template <class T>
concept OptionalNested = is_optional<T> && !HasValueTraits<T> && Nested<typename T::value_type>;

template <class T>
constexpr std::size_t field_count() {
  if constexpr (TupleLike<T>) {
    return std::tuple_size_v<T>;
  } else {
    return boost::pfr::tuple_size_v<T>;
  }
}

template <class T>
using FieldIndexes = std::make_index_sequence<detail::field_count<T>()>;

template <std::size_t I, class T>
constexpr auto field_type() {
  if constexpr (TupleLike<T>) {
    return std::type_identity<std::tuple_element_t<I, T>>{};
  } else {
    return std::type_identity<boost::pfr::tuple_element_t<I, T>>{};
  }
}

template <std::size_t I, class T>
using FieldType = std::remove_cvref_t<typename decltype(detail::field_type<I, T>())::type>;

template <std::size_t I, class T>
const auto& field(const T& row) {
  if constexpr (TupleLike<T>) {
    return std::get<I>(row);
  } else {
    return boost::pfr::get<I>(row);
  }
}

// Below, `IsRow` says whether `T` is taken apart. A whole row passes `Composite<T>` for it.

template <class T, bool IsRow = Nested<T>>
constexpr int value_count();

/// The number of values in the fields of `T` that come before field `End`.
template <class T, std::size_t End>
inline constexpr int values_before =
    values_before<T, End - 1> + detail::value_count<FieldType<End - 1, T>>();
template <class T>
inline constexpr int values_before<T, 0> = 0;

/// The number of columns or parameters that `T` takes.
template <class T, bool IsRow>
constexpr int value_count() {
  if constexpr (IsRow) {
    return values_before<T, detail::field_count<T>()>;
  } else if constexpr (OptionalNested<T>) {
    return detail::value_count<typename T::value_type>();
  } else {
    return 1;
  }
}

/// Has the address of a `T` at compile time, without constructing one.
template <class T>
union Unconstructed {
  constexpr Unconstructed() : none() {}
  constexpr ~Unconstructed() {}  // NOLINT(modernize-use-equals-default): that would delete it
  char none;
  T object;
};
template <class T>
inline constexpr Unconstructed<T> unconstructed;

/// The compiler's text for this function ends with the name of the field at `Address`.
template <auto Address>
constexpr auto signature_with() {
  return std::string_view(__PRETTY_FUNCTION__, sizeof(__PRETTY_FUNCTION__) - 1);
}

constexpr std::string_view last_name_in(std::string_view signature) {
  const char* end = signature.data() + signature.size();
  while (end[-1] == ']' || end[-1] == ')') --end;
  const char* start = end;
  while (start[-1] != '.' && start[-1] != ':') --start;
  return {start, end};
}

/// Empty for a tuple, and for a struct whose fields have no constant address, as with a reference.
template <std::size_t I, class T>
constexpr std::string_view field_name() {
  if constexpr (!TupleLike<T>) {
    if constexpr (requires {
                    signature_with<std::addressof(boost::pfr::get<I>(unconstructed<T>.object))>();
                  }) {
      return last_name_in(
          signature_with<std::addressof(boost::pfr::get<I>(unconstructed<T>.object))>());
    }
  }
  return {};
}

/// Fills in the names of the values of `T`, from `names[at]` on. `own` is for a `T` that is a
/// value.
template <class T, bool IsRow = Nested<T>>
constexpr void name_values(FieldName* names, int at, FieldName own) {
  if constexpr (IsRow) {
    [&]<std::size_t... I>(std::index_sequence<I...>) {
      (detail::name_values<FieldType<I, T>>(
           names, at + values_before<T, I>,
           {detail::field_name<I, T>(), at, detail::value_count<T, true>()}),
       ...);
    }(FieldIndexes<T>{});
  } else if constexpr (OptionalNested<T>) {
    detail::name_values<typename T::value_type>(names, at, own);
  } else {
    names[at] = own;
  }
}

/// An entry for each value of the row type `T`.
template <class T>
inline constexpr auto field_names = [] {
  std::array<FieldName, static_cast<std::size_t>(detail::value_count<T, Composite<T>>())> names{};
  detail::name_values<T, Composite<T>>(names.data(), 0, {});
  return names;
}();

constexpr bool all_named(std::span<const FieldName> fields) {
  for (const FieldName& one : fields) {
    if (one.name.empty()) return false;
  }
  return !fields.empty();
}

/// Value number `Value` of `row`, as a parameter. The search for it has reached field `I`.
template <int Value, class T, bool IsRow = Nested<T>, std::size_t I = 0>
Param value_param(const T& row) {
  if constexpr (OptionalNested<T>) {
    return row ? detail::value_param<Value>(*row) : Param(nullptr);
  } else if constexpr (!IsRow) {
    return detail::to_param(row);
  } else if constexpr (Value < values_before<T, I + 1>) {
    return detail::value_param<Value - values_before<T, I>>(detail::field<I>(row));
  } else {
    return detail::value_param<Value, T, true, I + 1>(row);
  }
}

/// An array with a positional parameter for each value of `row`.
template <class T>
auto row_params(const T& row) {
  return [&]<int... Value>(std::integer_sequence<int, Value...>) {
    return std::array<Param, sizeof...(Value)>{detail::value_param<Value, T, Composite<T>>(row)...};
  }(std::make_integer_sequence<int, detail::value_count<T, Composite<T>>()>{});
}

/// Names each parameter after its field.
void name_as_fields(std::span<Param> params, std::span<const FieldName> fields) noexcept;

}  // namespace copool::detail
