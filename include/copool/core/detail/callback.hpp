#pragma once

#include <copool/core/detail/closure.hpp>

#include <tuple>

namespace copool::detail {

/// Calls a function whose result is not needed, and returns the error that it returned, if any.
template <class F, class... Args>
Result<void> invoke_for_error(F& function, Args&&... args) {
  using Returned = std::remove_cvref_t<std::invoke_result_t<F&, Args...>>;
  static_assert(refuse_coroutine<Returned>());
  if constexpr (std::is_void_v<Returned>) {
    std::invoke(function, std::forward<Args>(args)...);
  } else {
    const auto& returned = std::invoke(function, std::forward<Args>(args)...);
    if constexpr (is_result<Returned>) {
      if (!returned) return std::unexpected(returned.error());
    }
    if (detail::holds_error(std::addressof(returned))) {
      return std::unexpected(DbError(DbError::Other, own_error().message()));
    }
  }
  return {};
}

/// A `std::function<void(Args...)>` that does not lose what its target returns: a coroutine does
/// not compile, and `run` returns a returned error.
template <class... Args>
class Callback : public std::function<void(Args...)> {
  using Base = std::function<void(Args...)>;

 public:
  Callback() = default;
  Callback(std::nullptr_t) noexcept {}
  template <class F>
    requires(!std::is_same_v<F, Callback>) && std::is_invocable_v<F&, Args...>
  Callback(F callable) : Base(wrap(std::move(callable))) {}

  /// Does nothing if it is empty.
  void operator()(Args... args) const {
    if (*this) Base::operator()(std::forward<Args>(args)...);
  }

  /// The same, and returns the error that the target returned. Exceptions pass through.
  Result<void> run(Args... args) const {
    if (const auto* checked = this->template target<Checked>()) {
      return checked->callable(std::forward<Args>(args)...);
    }
    (*this)(std::forward<Args>(args)...);
    return {};
  }

 private:
  struct Checked {
    void operator()(Args... args) const { std::ignore = callable(std::forward<Args>(args)...); }
    std::function<Result<void>(Args...)> callable;
  };

  template <class F>
  static Base wrap(F callable) {
    if constexpr (std::is_void_v<std::invoke_result_t<F&, Args...>>) {
      return Base(std::move(callable));
    } else {
      // The target may itself be a null pointer or an empty std::function.
      if constexpr (std::is_constructible_v<F, std::nullptr_t> &&
                    std::is_constructible_v<bool, F>) {
        if (!callable) return nullptr;
      }
      return Checked{[inner = std::move(callable)](Args... args) mutable {
        return invoke_for_error(inner, std::forward<Args>(args)...);
      }};
    }
  }
};

}  // namespace copool::detail
