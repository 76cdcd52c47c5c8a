#pragma once

#include "sqlite/run/worker.hpp"

namespace copool::detail {

/// The loop of a read-only connection: a reader's, or the one for maintenance calls.
class Reader : private Worker {
 public:
  Reader(WorkerId id, Dispatcher& dispatcher, CorruptionFlag& corruption)
      : Worker(id, dispatcher, corruption) {}

  /// Runs calls until there is none for this reader.
  NextAction run_once();

 private:
  Call* read_in_one_snapshot(Call* call, TimePoint started);
  Call* take_next_in_snapshot(Call& finished, TimePoint now);
  bool could_run_in_place(const Call& call) const;
  bool leave_to_other_readers(Call& call);
};

}  // namespace copool::detail
