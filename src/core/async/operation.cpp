#include <copool/core/detail/operation.hpp>

#include "core/async/completion_queue.hpp"

#include <array>
#include <memory>

namespace copool::detail {

Operation::~Operation() {
  if (completions_ != nullptr) completions_->remove(*this);
}

const asio::any_io_executor& Operation::default_executor() const noexcept {
  static const asio::any_io_executor none;
  return none;
}

void Operation::deliver() noexcept { deliver(std::array{this}); }

void Operation::deliver(std::span<Operation* const> operations) noexcept {
  while (!operations.empty()) {
    operations = operations.subspan(operations.front()->completions_->deliver(operations));
  }
}

void Operation::drop_handler() noexcept { handler_ = nullptr; }

void Operation::complete() {
  Handler handler = std::move(handler_);
  handler(this);
}

OwnedOperation& OwnedOperation::operator=(OwnedOperation&& other) noexcept {
  const OwnedOperation previous(
      std::exchange(operation_, std::exchange(other.operation_, nullptr)));
  return *this;
}

void OwnedOperation::launch(const executor_type& caller, asio::cancellation_slot slot,
                            Operation::Handler&& handler) {
  ForkHandler::run_deferred();
  std::unique_ptr<Operation> operation(std::exchange(operation_, nullptr));
  operation->handler_ = std::move(handler);
  if (!CompletionQueue::of(caller).add(*operation, caller)) return;
  if (slot.is_connected()) {
    slot.assign([target = operation.get()](asio::cancellation_type type) {
      ForkHandler::run_deferred();
      if (type != asio::cancellation_type::none) target->cancel(Stop::Cancelled);
    });
    operation->slot_ = slot;
  }
  operation.release()->start();
}

}  // namespace copool::detail
