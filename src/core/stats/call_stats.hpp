#pragma once

#include "core/log.hpp"
#include "core/stats/statement_watch.hpp"

#include <copool/core/call_event.hpp>
#include <copool/core/detail/call_facts.hpp>
#include <copool/core/detail/callback.hpp>
#include <copool/core/detail/scoped_use.hpp>
#include <copool/core/inventory.hpp>

#include <utility>

namespace copool::detail {

/// What either database's pool records and reports about its calls. Thread-safe.
class CallStats {
 public:
  using Hook = Callback<const CallEvent&>;

  /// A call that has ended.
  struct Ended {
    bool writes;
    TimePoint arrived;
    std::source_location where;
    const Result<void>& status;
    const CallFacts& facts;
    const ScopedUse& use;
  };

  CallStats(const Hook& on_call, Duration slow_call, const Log& log)
      : on_call_(on_call), slow_call_(slow_call), log_(log) {}

  StatementTable& statements() noexcept { return statements_; }
  bool has_hook() const noexcept { return static_cast<bool>(on_call_); }

  /// Call when a closure has ended. It logs the call if it was slow, and keeps in `facts` what the
  /// hook will need. `watch` is null if there was no connection.
  void note_run(bool writes, std::source_location where, Duration held, const StatementWatch* watch,
                CallFacts& facts) const {
    if (held > slow_call_) log_slow_call(writes, where, held, watch);
    if (watch != nullptr && has_hook()) facts.slowest = watch->slowest();
  }
  void count_error(const DbError& error) noexcept;
  /// Passes the call to `on_call`, and logs any failure of that.
  void call_hook(const Ended& call, TimePoint now) const noexcept;

  CallsInfo info() const;

 private:
  void log_slow_call(bool writes, std::source_location where, Duration held,
                     const StatementWatch* watch) const;

  const Hook& on_call_;
  const Duration slow_call_;
  const Log& log_;
  StatementTable statements_;
  /// By the value of the kind, which starts at 1.
  std::array<std::atomic<std::uint64_t>, std::to_underlying(DbError::Other) + 1> errors_{};
};

}  // namespace copool::detail
