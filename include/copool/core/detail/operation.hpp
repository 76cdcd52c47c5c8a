#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/stop.hpp>

#include <boost/asio/any_io_executor.hpp>
#include <boost/asio/associated_cancellation_slot.hpp>
#include <boost/asio/associated_executor.hpp>
#include <boost/asio/async_result.hpp>
#include <boost/asio/awaitable.hpp>
#include <boost/asio/cancellation_signal.hpp>
#include <boost/asio/dispatch.hpp>
#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <boost/intrusive/list_hook.hpp>
#include <functional>
#include <memory>
#include <span>
#include <utility>

namespace copool {
namespace asio = boost::asio;
}

namespace copool::detail {

class Loop;

/// One asynchronous call, from its initiation to its completion handler.
///
/// Once started it owns itself. Whoever serves it calls `deliver` exactly once; the handler then
/// runs on the caller's executor, or is destroyed if that executor's context goes first.
class Operation {
 public:
  Operation() = default;
  Operation(const Operation&) = delete;
  Operation& operator=(const Operation&) = delete;
  virtual ~Operation();

  /// Sends the operation back to its caller. Any thread may call it, and must not touch the
  /// operation afterwards. The handler never runs inside this call.
  void deliver() noexcept;
  /// The same for each of `operations`, in order, at less cost.
  static void deliver(std::span<Operation* const> operations) noexcept;

  /// Where a handler runs that has no executor of its own. An operation that is only ever awaited
  /// needs none.
  virtual const asio::any_io_executor& home() const noexcept;

  /// Ties the operation to its caller, and starts it.
  static void launch(std::unique_ptr<Operation> operation, const asio::any_io_executor& caller,
                     asio::cancellation_slot slot);

 private:
  friend Loop;

  /// Hands the operation to its pool. Another thread may complete and destroy it as soon as it is
  /// handed over, so whatever is needed after that is copied out first.
  virtual void start() noexcept = 0;
  /// Asks for an early `deliver`; harmless if that has happened. With `Stop::Abandoned` no event
  /// loop is running, so the delivery must not depend on one.
  virtual void cancel(Stop why) noexcept = 0;
  /// How long the event loop may poll for the result before it sleeps.
  virtual Duration worth_polling() const noexcept { return Duration::zero(); }
  /// Destroys the operation, then invokes the handler.
  virtual void complete() = 0;

  Loop* loop_ = nullptr;
  Operation* next_ = nullptr;
  bool delivered_ = false;
  boost::intrusive::list_member_hook<> roster_hook_;
  asio::cancellation_slot slot_;
  /// Empty if the caller runs directly on an `io_context`, where completions are batched.
  asio::any_io_executor executor_;
};

/// An operation whose handler is `void(T)`. `Base` is `Operation` or derives from it.
template <class T, class Base = Operation>
class Returning : public Base {
 public:
  using Base::Base;

  /// The initiation that `async_initiate` runs.
  class Initiation {
   public:
    using executor_type = asio::any_io_executor;

    explicit Initiation(std::unique_ptr<Returning> operation) : operation_(std::move(operation)) {}
    const executor_type& get_executor() const noexcept { return operation_->home(); }

    template <class Handler>
    void operator()(Handler handler) {
      const auto slot = asio::get_associated_cancellation_slot(handler);
      auto executor = asio::get_associated_executor(handler, get_executor());
      if constexpr (std::is_convertible_v<decltype(executor), executor_type>) {
        operation_->handler_ = [inner = std::move(handler)](T&& value) mutable {
          std::move(inner)(std::move(value));
        };
        Operation::launch(std::move(operation_), executor, slot);
      } else {
        // An executor without a context, such as any_completion_executor, is reached by way of the
        // pool's.
        operation_->handler_ = [inner = std::move(handler),
                                work = asio::make_work_guard(executor)](T&& value) mutable {
          asio::dispatch(work.get_executor(),
                         [last = std::move(inner), result = std::move(value)]() mutable {
                           std::move(last)(std::move(result));
                         });
        };

        const executor_type home = get_executor();
        Operation::launch(std::move(operation_), home, slot);
      }
    }

   private:
    std::unique_ptr<Returning> operation_;
  };

 private:
  /// Runs on the caller's executor, after `deliver`.
  virtual T take_result() = 0;

  void complete() final {
    std::unique_ptr<Returning> self(this);
    auto handler = std::move(handler_);
    T result = take_result();
    self.reset();
    handler(std::move(result));
  }

  std::move_only_function<void(T&&)> handler_;
};

/// Starts `operation` as `token` directs. A lazy token holds it, and all that it owns, until then.
template <class T, class Base, class Token>
auto initiate(std::unique_ptr<Returning<T, Base>> operation, Token&& token) {
  return asio::async_initiate<Token, void(T)>(
      typename Returning<T, Base>::Initiation(std::move(operation)), token);
}

template <class T, class Base>
std::unique_ptr<Returning<T, Base>> erase(Returning<T, Base>* operation) noexcept {
  return std::unique_ptr<Returning<T, Base>>(operation);
}

/// Makes an `Op`, with its type erased so that Asio is instantiated once for each result type.
template <class Op, class... Args>
auto make_operation(Args&&... args) {
  return detail::erase(new Op(std::forward<Args>(args)...));
}

/// An awaitable that starts a new `Op` when it is awaited.
template <class Op, class... Args>
auto await_operation(Args&&... args) {
  return detail::initiate(make_operation<Op>(std::forward<Args>(args)...), asio::use_awaitable);
}

}  // namespace copool::detail
