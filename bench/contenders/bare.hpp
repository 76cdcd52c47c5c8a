#pragma once

#include "contenders/prepared.hpp"

namespace bench {

/// No pool and no event loop: one thread calls SQLite.
inline Figures measure_bare(const Plan& plan, bool one_transaction) {
  Prepared db(plan, plan.write_percent > 0 ? plan.writer_pragmas : plan.reader_pragmas);
  const auto run = [&](double seconds) {
    Phase phase;
    if (one_transaction) db.run("BEGIN");
    do {
      const Call call = nth_call(plan, static_cast<std::uint64_t>(phase.tally.calls++));
      if (call.writes) {
        phase.tally.wrote(call.key, db.write(call.key));
      } else {
        check_rows(db.read(Query::Short, call.key), call.key, plan.rows);
      }
    } while (seconds_since(phase.start) < seconds);
    if (one_transaction) db.run("COMMIT");
    phase.stop_clocks();
    return phase;
  };
  const Phase warm_up = run(plan.warm_up);
  return run(plan.seconds).figures(warm_up.tally);
}

}  // namespace bench
