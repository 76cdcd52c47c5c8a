#pragma once

#include <copool/core/error.hpp>

#include <coroutine>
#include <functional>
#include <optional>
#include <type_traits>

namespace copool {
template <class T>
class Rows;
}

namespace copool::detail {

template <class T>
inline constexpr bool is_result = false;
template <class T>
inline constexpr bool is_result<Result<T>> = true;

template <class T>
inline constexpr bool is_rows = false;
template <class T>
inline constexpr bool is_rows<Rows<T>> = true;

template <class T>
inline constexpr bool is_one_statement = false;

/// The return type of a coroutine that starts only when it is awaited.
template <class T>
concept LazyCoroutine = requires(typename std::coroutine_traits<T>::promise_type& promise) {
  requires !std::is_same_v<decltype(promise.initial_suspend()), std::suspend_never>;
};

template <class Returned>
constexpr bool refuse_coroutine() {
  static_assert(
      !LazyCoroutine<Returned>,
      "copool: this function cannot be a coroutine. copool calls it and does not await what it "
      "returns, so its body would never run. Remove co_await and co_return from it, and do the "
      "asynchronous work before or after the call.");
  return true;
}

/// Whether a value is a `std::expected` with an error, of any type and at any depth.
constexpr bool holds_error(const void*) noexcept { return false; }
template <class E>
constexpr bool holds_error(const std::unexpected<E>*) noexcept {
  return true;
}
template <class T, class E>
constexpr bool holds_error(const std::expected<T, E>* value) noexcept {
  if constexpr (std::is_void_v<T>) {
    return !value->has_value();
  } else {
    return !value->has_value() || detail::holds_error(std::addressof(**value));
  }
}

/// Stands for an error of the user's own type while its work is rolled back.
DbError own_error();
bool is_own_error(const DbError& error) noexcept;

/// Lets templates reach the private side of any database's connection.
struct ConnectionAccess {
  /// Whether the work of a function that returned `value` must be rolled back. If the value holds
  /// an error of the user's own type, that is so under `strict`; otherwise a warning is logged.
  template <class Db, class T>
  static bool must_roll_back(Db& db, const T& value) {
    return detail::holds_error(std::addressof(value)) && db.rejects_own_error();
  }
};

/// What a call returns for the closure `F(Args&...)`: a `Result`, and never a nested one.
template <class F, class... Args>
struct ClosureTraits {
  static_assert(
      requires { typename std::invoke_result_t<std::decay_t<F>&, Args&...>; },
      "copool: a closure takes its connection by reference, as in "
      "[&](copool::Connection& db) {...}, or copool::PgConnection& for a PgPool. To pass SQL in "
      "place of a closure, wrap it in copool::execute or copool::query_one.");
  using Returned = std::remove_cvref_t<std::invoke_result_t<std::decay_t<F>&, Args&...>>;
  using Outcome = std::conditional_t<is_result<Returned>, Returned, Result<Returned>>;
  static_assert(refuse_coroutine<typename Outcome::value_type>());
  static_assert(!is_rows<typename Outcome::value_type>,
                "copool: the range from query() ends with its closure. Return query_all().");
  static_assert(!is_one_statement<typename Outcome::value_type>,
                "copool: this closure returns a statement that never runs. Call db.execute or "
                "db.query_one in it, or pass the statement itself in place of the closure.");
};

template <class F, class... Args>
using ResultOf = typename ClosureTraits<F, Args...>::Outcome;
template <class F, class... Args>
using ValueOf = typename ResultOf<F, Args...>::value_type;

/// What a pool's `read` returns in place of a `Result<T>`.
template <class T>
using BestEffort = std::conditional_t<std::is_void_v<T>, bool, std::optional<T>>;

/// Calls the closure, and returns what it returns as a `Result`. Exceptions pass through.
template <class F, class... Args>
ResultOf<F, Args...> invoke_closure(F& closure, Args&... args) {
  if constexpr (std::is_void_v<typename ClosureTraits<F, Args...>::Returned>) {
    std::invoke(closure, args...);
    return {};
  } else if constexpr (is_result<typename ClosureTraits<F, Args...>::Returned>) {
    return std::invoke(closure, args...);
  } else {
    return ResultOf<F, Args...>(std::in_place, std::invoke(closure, args...));
  }
}

#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ < 13
inline constexpr bool destroys_temporaries_twice = true;
#else
inline constexpr bool destroys_temporaries_twice = false;
#endif

/// Refuses a closure that GCC 12 would destroy twice in the caller's frame (GCC bugs 99576 and
/// 101367). `F` is as deduced for a forwarding reference.
template <class F>
constexpr void refuse_unsafe_temporary() {
  static_assert(!destroys_temporaries_twice || std::is_lvalue_reference_v<F> ||
                    std::is_trivially_destructible_v<F> || is_one_statement<std::remove_cv_t<F>>,
                "copool: GCC 12 destroys the captures of a temporary closure twice inside "
                "co_await. Capture by reference: co_await pool.try_write([&](auto& db) {...}); "
                "or name the closure: auto f = [name](auto& db) {...}; co_await "
                "pool.try_write(f); or, if it is move-only: co_await pool.try_write(std::ref(f));");
}

/// The exception being handled, as an error: an `SqlError` returns its own, and any other returns
/// `Interact`, saying that `thrower` threw.
DbError current_error(std::string_view thrower = "the closure");

}  // namespace copool::detail
