#include "migrations/apply.hpp"

#include "core/time.hpp"
#include "migrations/plan.hpp"
#include "migrations/record.hpp"
#include "migrations/script.hpp"

#include <set>
#include <thread>

namespace copool::detail {
namespace {

class Migrator {
 public:
  Migrator(MigrationDatabase& database, const MigrationSettings& settings)
      : database_(database),
        settings_(settings),
        steps_(steps_by_version(settings.migrations)),
        wait_timeout_(settings.rules.wait_timeout.value_or(settings.wait_timeout)) {}

  bool run() {
    bool was_behind = false;
    TimePoint deadline = after(now(), wait_timeout_);
    for (Result<void> turn;;) {
      database_.check_not_stopped();
      const std::size_t applied_before = history_.applied.size();
      const Result<void> read = database_.try_read([&] { read_plan(); });
      if (read && plan_.action == Action::Nothing) return was_behind;
      was_behind = true;

      if (history_.applied.size() != applied_before) {
        deadline = after(now(), wait_timeout_);
      } else if (!turn && now() >= deadline) {
        throw SqlError(turn.error());
      }
      turn = read ? take_turn() : read;
      if (!turn) pause();
    }
  }

 private:
  using Action = MigrationPlan::Action;

  static TimePoint now() { return std::chrono::steady_clock::now(); }
  static void pause() { std::this_thread::sleep_for(std::chrono::milliseconds(20)); }

  void read_plan() {
    history_ = record_.read();
    plan_ = plan_next(history_, steps_, settings_.rules);
    for (const std::string& change : changed_steps(history_, steps_)) {
      settings_.strictness.report(change, {}, {.name = "migrations"});
    }
  }

  /// Carries the plan out. An error means that another process is in the way.
  Result<void> take_turn() {
    if (plan_.action == Action::Wait) return std::unexpected(unfinished_error());
    const MigrationStep& step =
        plan_.action == Action::Apply ? steps_.at(plan_.version) : steps_.begin()->second;
    const std::string name = describe(step.migration);
    if (settings_.read_only) {
      refuse_migration("the pool is read_only, and the database lacks {}{}",
                       plan_.action == Action::Adopt ? "the record of " : "", name);
    }
    if (applied_here_.contains(plan_.version)) {
      refuse_migration(
          "{} was applied, but its record is gone: a step must leave the table "
          "_copool_migrations alone",
          name);
    }
    const Result<void> turn = plan_.action == Action::Adopt ? adopt() : apply(step, name);
    if (turn) return turn;
    return std::unexpected(turn.error().with_context(
        fmt::format("{} could not start within {}. If another process is running a slow step, "
                    "raise migration_rules.wait_timeout",
                    name, describe(wait_timeout_))));
  }

  /// Runs `work` under the lock, unless another process has carried the plan out meanwhile.
  Result<void> if_still_planned(std::string_view name, const MigrationDatabase::Work& work) {
    return database_.try_write(name, [&] {
      const MigrationHistory latest = record_.read();
      if (plan_next(latest, steps_, settings_.rules) == plan_) work();
    });
  }

  Result<void> adopt() {
    return if_still_planned("migrations", [&] {
      record_.upgrade(history_, steps_);
      for (const auto& [version, step] : steps_) {
        if (version <= plan_.version) record_.add(step);
      }
    });
  }

  Result<void> apply(const MigrationStep& step, const std::string& name) {
    bool started = false;
    try {
      Result<void> turn = if_still_planned(name, [&] {
        started = true;
        warn_of_other_record();
        warn_if_empty(step, name);
        if (step.transactional()) database_.run(step);
        record_.upgrade(history_, steps_);
        step.transactional() ? record_.add(step) : record_.mark_started(step);
      });
      if (started && !step.transactional()) run_marked(step, name);
      if (started) applied_here_.insert(plan_.version);
      return turn;
    } catch (const SqlError& failure) {
      if (!started) throw;
      std::string context = name + " failed";
      if (history_.has_unrecorded_tables() &&
          failure.error().message().contains("already exists")) {
        context +=
            " on a database that has tables but no migration record (if it has had some of the "
            "steps, set migration_rules.baseline to the last of those)";
      }
      throw SqlError(failure.error().with_context(context));
    }
  }

  void run_marked(const MigrationStep& step, const std::string& name) {
    bool changed_nothing = false;
    try {
      database_.run_without_transaction(step, changed_nothing);
      write_patiently(name, [&] { record_.add(step); });
    } catch (const SqlError& failure) {
      if (changed_nothing && try_to_clear_mark(step, name)) throw;
      settings_.strictness.warn(
          "it did not finish. " + record_.repair_advice(plan_.version, step.migration.name()), {},
          {.name = name});
      throw SqlError(failure.error().with_outcome_unknown().with_context(
          "part of it may be stored, since it ran outside a transaction (the log says how to go "
          "on)"));
    }
  }

  bool try_to_clear_mark(const MigrationStep& step, const std::string& name) {
    try {
      write_patiently(name, [&] { record_.clear_mark(step); });
      return true;
    } catch (const SqlError&) {
      return false;
    }
  }

  /// Giving up would leave a mark that only an operator can clear, so a short `wait_timeout` does
  /// not count here.
  void write_patiently(const std::string& name, const MigrationDatabase::Work& work) {
    const TimePoint deadline =
        after(now(), std::max<Duration>(wait_timeout_, std::chrono::minutes(1)));
    for (Result<void> turn; !(turn = database_.try_write(name, work)); pause()) {
      if (now() >= deadline) throw SqlError(turn.error());
    }
  }

  void warn_of_other_record() const {
    if (!history_.has_unrecorded_tables() || history_.other_record.empty()) return;
    settings_.strictness.warn(
        fmt::format("another tool has migrated this database, since it has the table {}. Without "
                    "migration_rules.baseline, every step is run",
                    history_.other_record),
        {}, {.name = "migrations"});
  }

  /// Some tools leave such files on purpose, but so does an editor that has not saved yet.
  void warn_if_empty(const MigrationStep& step, const std::string& name) const {
    const MigrationScript* const script = step.script();
    if (script == nullptr || script->file.empty() || !trim_space(script->sql).empty()) return;
    settings_.strictness.warn("its file is empty, and is recorded as applied", {}, {.name = name});
  }

  DbError unfinished_error() const {
    const auto step = steps_.find(plan_.version);
    const bool known = step != steps_.end();
    return {
        DbError::Busy,
        fmt::format(
            "{} started outside a transaction at {}, and is still running or was "
            "interrupted. If it is only slow, raise migration_rules.wait_timeout. {}",
            known ? describe(step->second.migration) : fmt::format("migration {}", plan_.version),
            history_.unfinished.at(plan_.version),
            record_.repair_advice(plan_.version, known ? step->second.migration.name() : ""))};
  }

  MigrationDatabase& database_;
  const MigrationSettings& settings_;
  const MigrationRecord record_{database_};
  const MigrationSteps steps_;
  const Duration wait_timeout_;
  /// As last read without the lock.
  MigrationHistory history_;
  MigrationPlan plan_;
  std::set<std::int64_t> applied_here_;
};

}  // namespace

bool apply_migrations(MigrationDatabase& database, const MigrationSettings& settings) {
  return !settings.migrations.empty() && Migrator(database, settings).run();
}

}  // namespace copool::detail
