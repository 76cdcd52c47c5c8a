#pragma once

#include "sqlite/lifecycle/current_database.hpp"
#include "sqlite/schedule/lifecycle_state.hpp"

namespace copool::detail {

/// An open, reopen, reset, restore or close. They run one at a time, on a blocking thread, and are
/// destroyed there if they have begun.
class LifecycleOp {
 public:
  virtual ~LifecycleOp() = default;

  /// Runs while earlier calls still do, so it may only look at `current`.
  virtual void prepare(const CurrentDatabase& /*current*/, const OperationContext& /*operation*/) {}
  /// Runs when they have ended, and before any later call starts.
  virtual void apply(CurrentDatabase& current, bool corrupt, const OperationContext& operation) = 0;

  virtual LifecycleEffect effect() const = 0;
};

/// Where the new database of a reset or a restore comes from.
struct ReplacementSource {
  /// Returns the file to copy. Null for an empty database.
  std::function<fs::path()> locate = nullptr;
  /// Edits the copy, before it is migrated.
  std::function<void(Connection&)> edit = nullptr;
};

std::unique_ptr<LifecycleOp> make_open(fs::path path);
std::unique_ptr<LifecycleOp> make_reopen(fs::path path);
std::unique_ptr<LifecycleOp> make_replace(ReplacementSource source);
std::unique_ptr<LifecycleOp> make_close();

}  // namespace copool::detail
