#pragma once

#include "sqlite/run/dispatcher.hpp"

namespace copool::detail {

/// Runs a quick one-statement read on its caller's thread, which saves the trip to a reader and
/// back. It borrows the connection of a reader that is asleep. Thread-safe.
class InPlaceReader {
 public:
  explicit InPlaceReader(Dispatcher& dispatcher)
      : dispatcher_(dispatcher), context_(dispatcher.context()) {}

  /// Never waits. If it returns false, the call is as it was and must be submitted.
  bool try_run(Call& call) noexcept;

 private:
  /// A borrowed reader, and what to do about its snapshot.
  struct Loan {
    WorkerId id = 0;
    bool may_reuse = false;
    bool keep = false;
  };

  std::optional<Loan> borrow(TimePoint now);
  bool read(Session& session, const Loan& loan, Call& call) noexcept;
  /// `finished` is null if the call did not end.
  void give_back(const Loan& loan, bool has_snapshot, const Call* finished, TimePoint now);

  Dispatcher& dispatcher_;
  PoolContext& context_;
};

}  // namespace copool::detail
