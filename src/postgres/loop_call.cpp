#include "postgres/loop_call.hpp"

#include <copool/core/one_statement.hpp>

namespace copool::detail {

PgSession::Call PgLoopCall::describe_call(PgCall& call) {
  return {.writes = call.access_ == PgAccess::Write,
          .transactional = call.options_.transaction,
          .isolation = call.options_.isolation,
          .stop = &call.stop,
          .caller = {call.where},
          .counted = true};
}

std::optional<PgLoopCall::Turn> PgLoopCall::try_take(PgCall& call,
                                                     const asio::any_io_executor& executor) {
  const OwnedSql* const statement = call.facts.statement;
  const Lock lock(mutex_);
  if (statement == nullptr || call.stop.requested() ||
      !session_.can_send_ahead(describe_call(call), statement->sql(),
                               params_of(statement->args()))) {
    release_socket();
    return std::nullopt;
  }
  try {
    if (!socket_) socket_.emplace(executor, session_.interrupter().socket());
  } catch (const std::exception&) {
    return std::nullopt;  // the loop can watch no more sockets
  }
  call_ = &call;
  call.has_begun_ = true;
  session_.begin(describe_call(call));
  return ++turn_;
}

void PgLoopCall::send(Turn turn) noexcept {
  PgCall* ended = nullptr;
  {
    const Lock lock(mutex_);
    if (call_ == nullptr || turn != turn_) return;
    const OwnedSql& statement = *call_->facts.statement;
    ended = proceed(session_.send_ahead(statement.sql(), params_of(statement.args())));
  }
  end(ended);
}

void PgLoopCall::on_input(Turn turn) noexcept {
  PgCall* ended = nullptr;
  {
    const Lock lock(mutex_);
    if (call_ == nullptr || turn != turn_) return;
    ended = proceed(session_.advance([call = call_](PgConnection& db) {
      call->use_.enter();  // its scope sees it for as long as it has this thread
      Result<void> outcome = call->invoke(db);
      call->use_.end();
      return outcome;
    }));
  }
  end(ended);
}

void PgLoopCall::move_to_thread() noexcept {
  PgCall* ended = nullptr;
  {
    const Lock lock(mutex_);
    if (call_ != nullptr) ended = proceed(PgSession::Needs::Thread);
  }
  end(ended);
}

PgCall* PgLoopCall::proceed(PgSession::Needs needs) noexcept {
  if (needs == PgSession::Needs::Input && socket_) {
    socket_->async_wait(
        asio::posix::stream_descriptor::wait_read,
        [self = shared_from_this(), turn = turn_](const auto& /*error*/) { self->on_input(turn); });
    return nullptr;
  }
  PgCall* const call = std::exchange(call_, nullptr);
  if (needs == PgSession::Needs::Nothing) return call;

  release_socket();
  if (queue_.post(*call)) return nullptr;
  // The system has no thread. With the socket closed, the rest of the call cannot wait.
  session_.interrupter().close_socket();
  return call;
}

void PgLoopCall::end(PgCall* call) noexcept {
  if (call == nullptr) return;
  call->run();
  call->finish();
}

void PgLoopCall::stop_watching() noexcept {
  const Lock lock(mutex_);
  release_socket();
}

void PgLoopCall::release_socket() noexcept {
  if (socket_) socket_->release();
  socket_.reset();
}

}  // namespace copool::detail
