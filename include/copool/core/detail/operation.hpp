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
#include <boost/intrusive/slist_hook.hpp>
#include <functional>
#include <span>
#include <utility>

namespace copool {
namespace asio = boost::asio;
}

namespace copool::detail {

class CompletionQueue;

/// One asynchronous call, from its initiation to its completion handler.
///
/// Once started it owns itself. Whoever serves it calls `deliver` exactly once; the handler then
/// runs on the caller's executor, or is destroyed if that executor's context goes first.
class Operation {
 public:
  /// Takes over the operation when it has ended.
  using Handler = std::move_only_function<void(Operation*)>;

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
  virtual const asio::any_io_executor& default_executor() const noexcept;

 protected:
  /// Destroys a handler that never ran, and with it perhaps the caller's coroutine.
  void drop_handler() noexcept;
  /// Runs on the caller's executor, just before the caller gets the result.
  virtual void report_end() noexcept {}

 private:
  friend CompletionQueue;
  friend class OwnedOperation;
  using DeliveryHook = boost::intrusive::slist_member_hook<>;

  /// For an operation that is awaited: tries to do its work at once, on the caller's thread. If it
  /// returns true the coroutine goes on without a suspension, and otherwise `start` follows.
  virtual bool end_at_once() noexcept { return false; }
  /// Hands the operation to its pool. Another thread may complete and destroy it as soon as it is
  /// handed over, so whatever is needed after that is copied out first.
  virtual void start() noexcept = 0;
  /// Asks for an early `deliver`; harmless if that has happened. With `Stop::ContextDestroyed` no
  /// event loop is running, so the delivery must not depend on one.
  virtual void cancel(Stop why) noexcept = 0;
  /// How long the event loop may poll for the result before it sleeps.
  virtual Duration polling_limit() const noexcept { return Duration::zero(); }
  /// Runs in a child process, for an operation that was in progress at the fork. If one of the
  /// parent's threads was to serve it, this sets its error and returns true, and it is delivered.
  virtual bool fail_after_fork() noexcept { return false; }
  /// Passes the operation to its handler.
  void complete();

  CompletionQueue* completions_ = nullptr;
  DeliveryHook delivery_hook_;
  bool delivered_ = false;
  boost::intrusive::list_member_hook<> pending_hook_;
  asio::cancellation_slot slot_;
  /// Empty if the caller runs directly on an `io_context`, where completions are batched.
  asio::any_io_executor executor_;
  Handler handler_;
};

/// Sole owner of an operation that is not in progress.
///
/// Every file that makes calls compiles what names their results, once for each type of result. So
/// as little as possible does: this is no `unique_ptr`, and it is what a coroutine awaits.
class OwnedOperation {
 public:
  using executor_type = asio::any_io_executor;

  OwnedOperation() = default;
  explicit OwnedOperation(Operation* operation) noexcept : operation_(operation) {}
  OwnedOperation(OwnedOperation&& other) noexcept : operation_(other.operation_) {
    other.operation_ = nullptr;
  }
  OwnedOperation& operator=(OwnedOperation&& other) noexcept;
  ~OwnedOperation() { delete operation_; }

  explicit operator bool() const noexcept { return operation_ != nullptr; }
  const executor_type& get_executor() const noexcept { return operation_->default_executor(); }

  /// Gives up the operation if it could end at once. Otherwise it returns null.
  Operation* end_at_once() noexcept {
    return operation_->end_at_once() ? std::exchange(operation_, nullptr) : nullptr;
  }

  /// Starts the operation for a coroutine, which gets it back when it has ended.
  template <asio::completion_token_for<void(Operation*)> Token>
  auto operator()(Token&& token) {
    const auto start = [this](auto handler) {
      const auto slot = handler.get_cancellation_slot();
      const executor_type caller = handler.get_executor();
      launch(caller, slot, std::move(handler));
    };
    return asio::async_initiate<Token, void(Operation*)>(start, token);
  }

 protected:
  Operation* get() const noexcept { return operation_; }
  /// Ties the operation to its caller, and starts it.
  void launch(const executor_type& caller, asio::cancellation_slot slot,
              Operation::Handler&& handler);

 private:
  Operation* operation_ = nullptr;
};

/// An operation that returns a `T`. `Base` is `Operation` or derives from it.
template <class T, class Base = Operation>
class Returning : public Base {
 public:
  using Base::Base;
  // Here, since destroying a coroutine may cancel the operation, which `Base` must still serve.
  ~Returning() override { this->drop_handler(); }

  /// Starts `operation`, which is one of these, when it is awaited.
  static asio::awaitable<T> awaited(OwnedOperation operation) {
    Operation* done = operation.end_at_once();
    if (done == nullptr) done = co_await std::move(operation);
    co_return consume(done);
  }

  /// The initiation that `async_initiate` runs.
  class Initiation : public OwnedOperation {
   public:
    using Signature = void(T);

    Initiation() = default;
    explicit Initiation(Returning* operation) noexcept : OwnedOperation(operation) {}
    Returning* operator->() const noexcept { return static_cast<Returning*>(get()); }

    template <class Handler>
    void operator()(Handler handler) {
      const auto slot = asio::get_associated_cancellation_slot(handler);
      auto executor = asio::get_associated_executor(handler, get_executor());
      if constexpr (std::is_convertible_v<decltype(executor), executor_type>) {
        launch(executor, slot, [inner = std::move(handler)](Operation* done) mutable {
          std::move(inner)(consume(done));
        });
      } else {
        // An executor without a context, such as any_completion_executor, is reached through the
        // pool's.
        auto relay = [inner = std::move(handler),
                      work = asio::make_work_guard(executor)](Operation* done) mutable {
          T value = consume(done);
          asio::dispatch(work.get_executor(),
                         [last = std::move(inner), result = std::move(value)]() mutable {
                           std::move(last)(std::move(result));
                         });
        };
        launch(executor_type(get_executor()), slot, std::move(relay));
      }
    }
  };

 private:
  /// Runs on the caller's executor, after `deliver`.
  virtual T take_result() = 0;

  /// Takes the result, and destroys the operation.
  static T consume(Operation* done) {
    const OwnedOperation owner(done);
    return static_cast<Returning*>(done)->take_result();
  }
};

/// Starts an operation as `token` directs. A lazy token holds it, and all that it owns, until then.
template <class Initiation, class Token>
auto initiate(Initiation operation, Token&& token) {
  return asio::async_initiate<Token, typename Initiation::Signature>(std::move(operation), token);
}

/// Makes an `Op`, with its type erased so that Asio is instantiated once for each result type.
template <class Op, class... Args>
typename Op::Initiation make_operation(Args&&... args) {
  return typename Op::Initiation(new Op(std::forward<Args>(args)...));
}

/// An awaitable that starts a new `Op` when it is awaited.
template <class Op, class... Args>
auto await_operation(Args&&... args) {
  return Op::awaited(OwnedOperation(new Op(std::forward<Args>(args)...)));
}

}  // namespace copool::detail
