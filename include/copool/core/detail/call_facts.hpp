#pragma once

#include <copool/core/detail/waiter.hpp>

#include <memory>

namespace copool::detail {

class OwnedSql;
class StatementRecord;

/// What either database's pool knows about a call, beyond the request.
struct CallFacts {
  /// Set if the closure is one statement whose rows need none of the user's code. Such a call can
  /// be repeated, and so may take a shortcut.
  const OwnedSql* statement = nullptr;
  /// When it got its connection.
  TimePoint started = never;
  /// Kept only for the option `on_call`.
  std::shared_ptr<const StatementRecord> slowest;
};

}  // namespace copool::detail
