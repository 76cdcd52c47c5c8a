#include "migrations/plan.hpp"

#include "migrations/script.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

using Applied = MigrationHistory::Applied;

/// Case and punctuation do not count, so a step keeps its name when it moves into a file.
bool same_step_name(std::string_view a, std::string_view b) {
  return a == b || letters_of(a) == letters_of(b);
}

bool same_script(const Applied& applied, const MigrationStep& step) {
  return applied.checksum && applied.checksum == step.checksum;
}

/// Whether `name` tells one step from all others. Some programs give many steps one name, or none.
bool is_unique_name(std::string_view name, const MigrationHistory& history,
                    const MigrationSteps& steps) {
  const auto in_history = [&](const auto& old) { return same_step_name(old.second.name, name); };
  const auto in_list = [&](const auto& step) {
    return same_step_name(step.second.migration.name(), name);
  };
  return !name.empty() && std::ranges::count_if(history.applied, in_history) == 1 &&
         std::ranges::count_if(steps, in_list) == 1;
}

/// Refuses a pending step that is an applied one under a new version. A step may repeat another
/// that is still in its place, as a second VACUUM does.
void refuse_moved_steps(const MigrationHistory& history, const MigrationSteps& steps) {
  for (const auto& [old_version, applied] : history.applied) {
    const auto in_place = steps.find(old_version);
    if (in_place != steps.end() &&
        (is_unchanged(applied, in_place->second) || same_script(applied, in_place->second))) {
      continue;
    }
    for (const auto& [version, step] : steps) {
      if (history.applied.contains(version)) continue;
      const bool by_script =
          same_script(applied, step) && !skip_comments(step.script()->sql).empty();
      if (!by_script && !(same_step_name(applied.name, step.migration.name()) &&
                          is_unique_name(applied.name, history, steps))) {
        continue;
      }
      refuse_migration(
          "{} would run a second time: the database has had a step with the same {} as migration "
          "{} (\"{}\"). Give it version {} again. If it is a new step, give it a name and a script "
          "of its own",
          describe(step.migration), by_script ? "script" : "name", old_version, applied.name,
          old_version);
    }
  }
}

MigrationPlan plan_adoption(const MigrationSteps& steps, std::int64_t baseline) {
  const std::int64_t first = steps.begin()->first;
  const std::int64_t last = steps.rbegin()->first;
  // Zero means no baseline, so a lone step 0 is adopted with 1.
  if (baseline < first || baseline > std::max<std::int64_t>(last, 1)) {
    refuse_migration(
        "migration_rules.baseline is {}, but the versions go from {} to {}: set it to that of the "
        "last step that this database has had",
        baseline, first, last);
  }
  return {MigrationPlan::Action::Adopt, baseline};
}

}  // namespace

bool is_unchanged(const Applied& applied, const MigrationStep& step) {
  return same_step_name(applied.name, step.migration.name()) &&
         (!applied.checksum || same_script(applied, step));
}

MigrationPlan plan_next(const MigrationHistory& history, const MigrationSteps& steps,
                        const MigrationRules& rules) {
  if (rules.baseline > 0 && history.has_unrecorded_tables()) {
    return plan_adoption(steps, rules.baseline);
  }
  const std::int64_t last = steps.rbegin()->first;
  std::int64_t reached = history.applied.empty() ? -1 : history.applied.rbegin()->first;
  if (!history.unfinished.empty()) reached = std::max(reached, history.unfinished.rbegin()->first);

  refuse_moved_steps(history, steps);
  if (reached > last && !rules.allow_newer) {
    refuse_migration(
        "the database is newer than this program: it is at migration {}, and the last one known "
        "here is {}. Run the newer program, or set migration_rules.allow_newer if this one works "
        "with the newer schema",
        reached, last);
  }
  if (!history.unfinished.empty() && history.unfinished.begin()->first <= last) {
    return {MigrationPlan::Action::Wait, history.unfinished.begin()->first};
  }
  for (const auto& [version, step] : steps) {
    if (history.applied.contains(version)) continue;
    if (version < reached && !rules.allow_out_of_order) {
      refuse_migration(
          "{} was never applied, but the database is already at {}. Set "
          "migration_rules.allow_out_of_order if it may run after the later steps. Or, if no "
          "database has had it, give it a later version",
          describe(step.migration), reached);
    }
    return {MigrationPlan::Action::Apply, version};
  }
  return {};
}

std::vector<std::string> changed_steps(const MigrationHistory& history,
                                       const MigrationSteps& steps) {
  std::vector<std::string> changes;
  for (const auto& [version, applied] : history.applied) {
    const auto found = steps.find(version);
    if (found == steps.end() || is_unchanged(applied, found->second)) continue;
    const Migration& migration = found->second.migration;
    if (same_step_name(applied.name, migration.name())) {
      changes.push_back(
          fmt::format("the script of {} has changed since it was applied, and will not run again. "
                      "Restore the script, and put the change in a new step",
                      describe(migration)));
    } else {
      changes.push_back(fmt::format(
          R"(the database has had migration {} as "{}", but this program has it as "{}". {})",
          version, applied.name, migration.name(),
          same_script(applied, found->second)
              ? "The script is the same: restore the name"
              : "That will not run. If it is a new step, give it a later version, and restore the "
                "applied one. If it was only renamed, restore the name"));
    }
  }
  return changes;
}

}  // namespace copool::detail
