#include "postgres/connection/answer_buffer.hpp"

#include "postgres/connection/server_message.hpp"

#include <sys/ioctl.h>

namespace copool::detail {
namespace {

/// Converting more than this would hold up the event loop.
constexpr std::size_t most_buffered_bytes = std::size_t{256} * 1024;

}  // namespace

AnswerBuffer::State AnswerBuffer::read_available() {
  int available = 0;
  if (::ioctl(PQsocket(connection_), FIONREAD, &available) != 0) return State::NeedsThread;
  bytes_ += static_cast<std::size_t>(available);
  if (bytes_ > most_buffered_bytes || PQconsumeInput(connection_) != 1) return State::NeedsThread;

  while (PQisBusy(connection_) == 0) {
    PgResult result(PQgetResult(connection_));
    const State state = state_after(result.get());
    results_.push_back(std::move(result));
    if (state != State::Incomplete) return state;
  }
  // The encryption library may hold the rest, which the socket would then never show.
  const bool encrypted = PQsslInUse(connection_) == 1 || PQgssEncInUse(connection_) == 1;
  return encrypted ? State::NeedsThread : State::Incomplete;
}

AnswerBuffer::State AnswerBuffer::state_after(const PGresult* result) const noexcept {
  const bool in_pipeline = PQpipelineStatus(connection_) != PQ_PIPELINE_OFF;
  if (result == nullptr) {
    if (!in_pipeline) return State::Complete;
    // A second null in a row means that the connection has failed.
    return results_.empty() || results_.back() ? State::Incomplete : State::NeedsThread;
  }
  switch (PQresultStatus(result)) {
    case PGRES_PIPELINE_SYNC: return State::Complete;
    case PGRES_COPY_IN:
    case PGRES_COPY_OUT:
    case PGRES_COPY_BOTH: return State::NeedsThread;
    // Outside a pipeline it is the end of a call, and a failed COMMIT takes further round trips.
    default: return !in_pipeline && is_failure(result) ? State::NeedsThread : State::Incomplete;
  }
}

PgResult AnswerBuffer::next() noexcept {
  bytes_ = 0;
  if (empty()) return PgResult(PQgetResult(connection_));
  PgResult result = std::move(results_[taken_++]);
  if (taken_ == results_.size()) {
    results_.clear();
    taken_ = 0;
  }
  return result;
}

}  // namespace copool::detail
