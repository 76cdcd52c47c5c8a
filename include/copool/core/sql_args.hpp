#pragma once

// Arguments that are more than one value: `list`, `fields` and `SqlArgs`.

#include <copool/core/detail/fields.hpp>

#include <initializer_list>
#include <iterator>
#include <memory>
#include <vector>

namespace copool {

class SqlArgs;

namespace detail {

template <class T>
class FieldsOf {
 public:
  explicit FieldsOf(const T& row) noexcept : row_(&row) {}
  const T& row() const noexcept { return *row_; }

 private:
  const T* row_;
};

template <class T>
inline constexpr bool is_fields = false;
template <class T>
inline constexpr bool is_fields<FieldsOf<T>> = true;

/// An argument that stands for any number of parameters.
template <class T>
concept ArgumentPack = is_fields<T> || std::same_as<T, SqlArgs>;

/// The parameters that `args` owns.
Params params_of(const SqlArgs& args) noexcept;

template <class T>
void append_argument(std::vector<Param>& params, const T& argument) {
  if constexpr (std::same_as<T, SqlArgs>) {
    for (const Param& param : detail::params_of(argument)) params.push_back(param);
  } else if constexpr (is_fields<T>) {
    auto values = detail::row_params(argument.row());
    name_as_fields(values, field_names<std::remove_cvref_t<decltype(argument.row())>>);
    for (Param& param : values) params.push_back(std::move(param));
  } else {
    params.push_back(detail::to_param(argument));
  }
}

template <class... Args>
std::vector<Param> expand_arguments(const Args&... args) {
  std::vector<Param> params;
  params.reserve(sizeof...(Args));
  (detail::append_argument(params, args), ...);
  return params;
}

/// A query's arguments, as something that converts to `Params`. It may view `args`.
template <class... Args>
auto to_params(const Args&... args) {
  if constexpr (sizeof...(Args) == 1 && (std::same_as<Args, SqlArgs> && ...)) {
    return detail::params_of(args...);
  } else if constexpr ((ArgumentPack<Args> || ...)) {
    return detail::expand_arguments(args...);
  } else {
    return std::array<Param, sizeof...(Args)>{detail::to_param(args)...};
  }
}

struct MakeList {
  template <class Range>
  Param operator()(Range&& range) const {
    using Item = std::iter_value_t<decltype(std::begin(range))>;
    static_assert(!Character<Item> && !std::same_as<Item, std::byte>,
                  "copool: list takes a range of values, and this is one string or blob.");
    return detail::sequence_param<Item>(Param::Type::List, range);
  }
  template <class Item>
  Param operator()(std::initializer_list<Item> items) const {
    return detail::sequence_param<Item>(Param::Type::List, items);
  }
};

struct MakeFields {
  template <class T>
  FieldsOf<T> operator()(const T& row) const noexcept {
    static_assert(all_named(field_names<T>),
                  "copool: fields needs a plain struct without ValueTraits, whose fields are "
                  "values or other such structs, and are not references.");
    return FieldsOf<T>(row);
  }
};

}  // namespace detail

// These two are objects, so that argument-dependent lookup never prefers them to a user's function.

/// `list(range)` copies any number of values into one argument, for `IN ($1)` or `NOT IN ($1)`.
inline constexpr detail::MakeList list;

/// `fields(row)` binds each field of a struct to the parameter of the same name, if there is one.
/// It refers to `row`, so make it in the query's own argument list.
inline constexpr detail::MakeFields fields;

/// Arguments that are collected at run time. It owns copies of them, and passing it to a query is
/// the same as passing each of them.
class SqlArgs {
 public:
  /// Appends anything that a query takes.
  template <class... Args>
  SqlArgs& add(const Args&... args) {
    append(detail::expand_arguments(args...));
    return *this;
  }

  /// The number of parameters so far. A list is one.
  std::size_t size() const noexcept { return params_.size(); }
  bool empty() const noexcept { return params_.empty(); }

 private:
  friend detail::Params detail::params_of(const SqlArgs& args) noexcept;

  void append(std::vector<detail::Param> params);

  std::vector<detail::Param> params_;
  /// The names that `params_` view. Copies share them, which keeps those views valid.
  std::vector<std::shared_ptr<const std::string>> names_;
};

}  // namespace copool
