#pragma once

#include <copool/core/detail/row.hpp>

#include <functional>

namespace copool::detail {

using CopySink = std::function<void(Params)>;
/// Gives each row of a `copy_in` to the sink.
using CopySource = std::function<void(const CopySink&)>;

/// `row` is a value, or a tuple or plain struct of values.
template <class T>
void copy_row(const T& row, const CopySink& sink) {
  const auto send = [&](const auto&... fields) { sink({detail::to_param(fields)...}); };
  if constexpr (std::same_as<decltype(fields_of<T>()), FieldList<T>>) {
    send(row);
  } else if constexpr (requires { sizeof(std::tuple_size<T>); }) {
    std::apply(send, row);
  } else {
    std::apply(send, boost::pfr::structure_tie(row));
  }
}

}  // namespace copool::detail
