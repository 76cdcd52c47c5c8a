#pragma once

#include <copool/core/detail/closure.hpp>
#include <copool/core/detail/operation.hpp>

namespace copool {
template <class Self>
class Queries;
}

namespace copool::detail {

template <class Last>
Last& last_of(Last& last) noexcept {
  return last;
}
template <class First, class Last>
Last& last_of(First& /*first*/, Last& last) noexcept {
  return last;
}

/// An operation that carries a closure `F(Args&...)`, and keeps its value until the outcome is
/// known. The handler gets `Out`, which is the closure's `Result` or the `BestEffort` form of that.
///
/// `Base` decides where and when the closure runs. It has the pure virtual `invoke(Args&...)` and
/// the member `Result<void> status`. If the last argument is a connection, it is the one whose
/// work an error of the user's own type may roll back.
template <class Base, class F, class Out, class... Args>
class ClosureOperation final : public Returning<Out, Base> {
 public:
  template <class Closure, class... BaseArgs>
  explicit ClosureOperation(Closure&& closure, BaseArgs&&... args)
      : Returning<Out, Base>(std::forward<BaseArgs>(args)...),
        closure_(std::forward<Closure>(closure)) {
    if constexpr (is_one_statement<F>) {
      if constexpr (F::has_plain_rows) this->facts.statement = &closure_;
    }
  }

 private:
  using Value = ValueOf<F, Args...>;

  Result<void> invoke(Args&... args) override {
    Result<Value> result = invoke_closure(closure_, args...);
    if (!result) return std::unexpected(std::move(result.error()));
    if constexpr (!std::is_void_v<Value>) {
      value_.emplace(std::move(*result));
      using Last = std::remove_reference_t<decltype(detail::last_of(args...))>;
      if constexpr (std::is_base_of_v<Queries<Last>, Last>) {
        if (ConnectionAccess::must_roll_back(detail::last_of(args...), *value_)) {
          return std::unexpected(own_error());
        }
      }
    }
    return {};
  }

  Out take_result() override {
    this->report_end();
    Result<void>& outcome = this->status;
    if constexpr (is_result<Out>) {
      // After a rollback for the user's own error, the caller still receives that error.
      if (!outcome && !is_own_error(outcome.error())) {
        return std::unexpected(std::move(outcome.error()));
      }
    } else if (!outcome) {
      this->log_failure();
      return Out();
    }
    if constexpr (!std::is_void_v<Value>) {
      return Out(std::in_place, std::move(*value_));
    } else if constexpr (is_result<Out>) {
      return {};
    } else {
      return true;
    }
  }

  F closure_;
  std::optional<std::conditional_t<std::is_void_v<Value>, bool, Value>> value_;
};

/// Makes a call of a closure on a `Db` connection, and starts it. It can be copied, since
/// `asio::deferred` may start it many times.
template <class Base, class Db>
class CallInitiation {
 public:
  using executor_type = asio::any_io_executor;

  CallInitiation(std::shared_ptr<typename Base::Impl> pool, const typename Base::Request& request)
      : pool_(std::move(pool)), request_(request) {}
  const executor_type& get_executor() const noexcept { return Base::executor_of(*pool_); }

  template <class Handler, class F>
  void operator()(Handler&& handler, F&& closure) const {
    make_operation<ClosureOperation<Base, std::decay_t<F>, ResultOf<F, Db>, Db>>(
        std::forward<F>(closure), pool_, request_)(std::forward<Handler>(handler));
  }

 private:
  std::shared_ptr<typename Base::Impl> pool_;
  typename Base::Request request_;
};

/// Makes `initiation` start a call of `f` as `token` directs, with the signature `void(Out)`.
template <class Out, class Initiation, class Token, class F>
auto initiate_closure(Initiation initiation, Token&& token, F&& f) {
  const auto start = [&] {
    return asio::async_initiate<Token, void(Out)>(std::move(initiation), token, std::forward<F>(f));
  };
  // What returns nothing, or a future, cannot be the operand of a co_await.
  using Initiated = decltype(start());
  if constexpr (!std::is_void_v<Initiated> && !requires(Initiated future) { future.share(); }) {
    refuse_unsafe_temporary<F>();
  }
  return start();
}

}  // namespace copool::detail
