#pragma once

#include <copool/core/detail/closure.hpp>
#include <copool/core/detail/operation.hpp>

namespace copool::detail {

/// Has `initiation` start a call of `f` as `token` directs, with the signature `void(Out)`.
template <class Out, class Initiation, class Token, class F>
auto initiate_closure(Initiation initiation, Token&& token, F&& f) {
  const auto start = [&] {
    return asio::async_initiate<Token, void(Out)>(std::move(initiation), token, std::forward<F>(f));
  };
  // What gives nothing, or a future, cannot be the operand of a co_await.
  using Initiated = decltype(start());
  if constexpr (!std::is_void_v<Initiated> && !requires(Initiated future) { future.share(); }) {
    refuse_unsafe_temporary<F>();
  }
  return start();
}

}  // namespace copool::detail
