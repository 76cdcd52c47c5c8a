#include "contenders/built_in.hpp"

#include "contenders/asio_lanes.hpp"
#include "contenders/bare.hpp"
#include "contenders/batching.hpp"
#include "contenders/copool.hpp"
#include "contenders/direct.hpp"

namespace bench {
namespace {

Figures measure_by_name(const Plan& plan) {
  if (plan.contender == "copool-statement") return measure<Copool<Style::OneStatement>>(plan);
  if (plan.contender == "copool") return measure<Copool<Style::Closure>>(plan);
  if (plan.contender == "asio-channel") return measure<TwoLanes<ChannelLane>>(plan);
  if (plan.contender == "asio-local") return measure<TwoLanes<ThreadLocalLane>>(plan);
  if (plan.contender == "asio-batch") return measure<Batching>(plan);
  if (plan.contender == "direct") return measure<Direct>(plan);
  if (plan.contender == "bare") return measure_bare(plan, false);
  if (plan.contender == "bare-1txn") return measure_bare(plan, true);
  fail("there is no contender called {}", plan.contender);
}

}  // namespace

void tune_built_in() {
  if (!copool::tune_sqlite()) fail("SQLite was initialised before it could be tuned");
}

Figures measure_built_in(const Plan& plan) {
  Figures figures = measure_by_name(plan);
  figures["sqlite_version"] = sqlite3_libversion_number();
  figures["sqlite_peak_bytes"] = static_cast<double>(sqlite3_memory_highwater(0));
  return figures;
}

}  // namespace bench
