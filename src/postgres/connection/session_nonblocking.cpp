// A call of one statement, taken forward without blocking.
//
// The statement is sent before its closure runs. The closure, and the usual ending after it, run
// only when the answer that they would wait for is in the buffer. So at any point a thread can take
// over with `resume`, and anything unusual is left to one.

#include "postgres/connection/session.hpp"

namespace copool::detail {
namespace {

/// Converting more than this would hold up the event loop.
constexpr std::size_t most_statement_bytes = std::size_t{64} * 1024;

std::size_t size_of(Params params) noexcept {
  std::size_t total = 0;
  for (const Param& param : params) {
    total += param.visit([]<class T>(const T& value) -> std::size_t {
      if constexpr (std::same_as<T, Items>) {
        return value.packed().size();
      } else if constexpr (requires { value.size(); }) {
        return value.size();
      } else {
        return sizeof(std::int64_t);
      }
    });
  }
  return total;
}

}  // namespace

bool PgSession::can_send_ahead(const Call& call, std::string_view sql,
                               Params params) const noexcept {
  // With that setting, reading the SQL text can take a round trip of its own.
  return call.transactional && !state_.sets("standard_conforming_strings") &&
         (!call.writes || context_->options.commit_timeout == no_timeout) &&
         sql.size() + size_of(params) <= most_statement_bytes;
}

PgSession::Needs PgSession::send_ahead(std::string_view sql, Params params) noexcept {
  const TimePoint time = real_time();
  // Other kinds of statement, such as PREPARE, can leave what a rollback does not undo.
  const bool ends_call = !now_.call.writes && !must_commit_read() &&
                         classify(sql) == StatementKind::Query && !may_notify(sql);
  protocol_.set_blocking_sends(false);
  try {
    PgProtocol::Request request{
        .sql = sql, .params = params, .cache = true, .cache_commands = !behind_pooler_};
    if (ends_call) request.after = PgSessionState::end_read();
    send(request);
  } catch (...) {
    // The closure will meet the same fault, and report it.
    protocol_.set_blocking_sends(true);
    return Needs::Thread;
  }
  now_.sent_ahead_at = time;
  now_.ends_with_statement = ends_call;
  return protocol_.has_sent_all() ? Needs::Input : Needs::Thread;
}

PgSession::Needs PgSession::advance(const Closure& closure) noexcept {
  try {
    const AnswerBuffer::State answer = protocol_.read_available();
    if (answer == AnswerBuffer::State::Incomplete) return Needs::Input;
    if (answer == AnswerBuffer::State::NeedsThread) return Needs::Thread;
    if (now_.ending != Ending::Undecided) return Needs::Nothing;

    Result<void>& outcome = run_closure(closure);
    // A write that a read-only server has refused makes `end` ask for that server's role.
    if ((now_.met_read_only && now_.call.writes) || !interrupter_.try_disarm()) {
      return Needs::Thread;
    }
    now_.ending = send_ending(outcome);
    if (now_.ending == Ending::None) return Needs::Nothing;
    return protocol_.has_sent_all() ? Needs::Input : Needs::Thread;
  } catch (const std::bad_alloc&) {
    protocol_.abandon();  // a part of the answer may be lost
    return Needs::Thread;
  }
}

}  // namespace copool::detail
