#pragma once

#include "postgres/connection/libpq.hpp"

#include <cstdint>
#include <vector>

namespace copool::detail {

/// Holds a server's answer as it arrives, so that code which would wait for it need not.
class AnswerBuffer {
 public:
  enum class State : std::uint8_t {
    Incomplete,  ///< More will come, and the socket will show that.
    Complete,
    NeedsThread,  ///< It is large or unusual. The rest must be read by a thread that may wait.
  };

  explicit AnswerBuffer(PGconn* connection) : connection_(connection) {}

  /// Reads what has arrived. It never waits.
  State read_available();
  bool empty() const noexcept { return results_.empty(); }
  /// As `PQgetResult`, which it calls once the buffer is empty.
  PgResult next() noexcept;

 private:
  /// The state that the answer has if `result` is its latest part.
  State state_after(const PGresult* result) const noexcept;

  PGconn* const connection_;
  /// With the nulls that end each command's results.
  std::vector<PgResult> results_;
  std::size_t taken_ = 0;
  std::size_t bytes_ = 0;
};

}  // namespace copool::detail
