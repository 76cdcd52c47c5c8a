#pragma once

// Decides what to do from a database's history and a program's steps. It does no I/O.

#include "migrations/history.hpp"
#include "migrations/step.hpp"

namespace copool::detail {

struct MigrationPlan {
  enum class Action : std::uint8_t {
    Nothing,
    Wait,   ///< For the unfinished step at `version`.
    Adopt,  ///< Record the steps up to `version` without running them.
    Apply,  ///< Run the step at `version`.
  };

  bool operator==(const MigrationPlan&) const = default;

  Action action = Action::Nothing;
  std::int64_t version = 0;
};

/// What to do next. `steps` is not empty. Throws if the history and the steps cannot be reconciled.
MigrationPlan plan_next(const MigrationHistory& history, const MigrationSteps& steps,
                        const MigrationRules& rules);

/// A message for each applied step whose name or script has changed.
std::vector<std::string> changed_steps(const MigrationHistory& history,
                                       const MigrationSteps& steps);

/// Whether `step` is the one that was applied, as far as the record can tell.
bool is_unchanged(const MigrationHistory::Applied& applied, const MigrationStep& step);

}  // namespace copool::detail
