#include "core/stats/call_stats.hpp"

#include "core/errors.hpp"
#include "core/time.hpp"

#include <copool/core/detail/closure.hpp>
#include <copool/core/one_statement.hpp>

namespace copool::detail {

void CallStats::log_slow_call(bool writes, std::source_location where, Duration held,
                              const StatementWatch* watch) const {
  std::string statement;
  if (const auto slowest = watch != nullptr ? watch->slowest() : nullptr) {
    statement = fmt::format("; its slowest statement took {}{}", describe(watch->slowest_time()),
                            in_statement(slowest->sql()));
  }
  log_.warn("slow {}: {} at {}{}", writes ? "write" : "read", describe(held), describe(where),
            statement);
}

void CallStats::count_error(const DbError& error) noexcept {
  if (is_own_error(error)) return;  // the call itself succeeds, with that error as its value
  // A closure can return an error of any kind, also one that is not in the enum.
  const std::size_t kind = std::to_underlying(error.kind());
  ++errors_[kind > 0 && kind < errors_.size() ? kind : errors_.size() - 1];
}

void CallStats::call_hook(const Ended& call, TimePoint now) const noexcept {
  const Result<void> told = attempt([&] {
    const std::string pool = log_.name();
    const TimePoint started = std::min(call.facts.started, now);
    const bool failed = !call.status && !is_own_error(call.status.error());
    CallEvent event{.pool = pool,
                    .kind = call.writes ? CallEvent::Kind::Write : CallEvent::Kind::Read,
                    .wait_time = std::max(started - call.arrived, Duration::zero()),
                    .run_time = now - started,
                    .error = failed ? &call.status.error() : nullptr,
                    .where = call.where,
                    .scope = call.use.scope(),
                    .route = call.use.route()};
    if (call.facts.slowest) {
      event.sql = call.facts.slowest->sql();
    } else if (call.facts.statement != nullptr) {
      event.sql = call.facts.statement->sql();
    }
    return on_call_.run(event);
  });
  if (!told) log_.error("in on_call, {}", told.error().message());
}

CallsInfo CallStats::info() const {
  constexpr std::size_t shown = 10;
  CallsInfo info{.name = log_.name(), .errors = {}, .costliest = statements_.costliest(shown)};
  for (std::size_t kind = 1; kind < errors_.size(); ++kind) {
    info.errors.push_back({static_cast<DbError::Kind>(kind), errors_[kind]});
  }
  return info;
}

}  // namespace copool::detail
