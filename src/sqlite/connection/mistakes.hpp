#pragma once

#include "core/values/param_mistakes.hpp"
#include "sqlite/connection/double_quotes.hpp"
#include "sqlite/connection/foreign_keys.hpp"

namespace copool::detail {

/// Looks for SQL that SQLite accepts without doing what it says: a pragma that is ignored, and a
/// name that is taken for a string. It warns of each or, under `strict`, throws.
class MistakeChecks {
 public:
  MistakeChecks(Authorizer& authorizer, const Inspector& inspector)
      : authorizer_(authorizer), inspector_(inspector), quotes_(inspector) {}

  /// Needed before any of the user's code runs.
  void set_strictness(const Strictness& strictness);
  /// Between these two, closures are migrations. `keys_checked`: the pool checks their foreign
  /// keys.
  void begin_migrations(bool keys_checked) noexcept;
  void end_migrations() noexcept;

  void begin_closure(const Caller& caller) noexcept;
  void end_closure() noexcept { watch_.reset(); }
  /// Call when a closure has returned without an error. `handle_exposed`: it took the native
  /// handle.
  void check_closure(bool handle_exposed);
  void check_native_pragmas() { check_pragmas({}, /*native=*/true); }
  /// Call when a statement has been prepared.
  void check_prepared(std::string_view sql, Usage& usage);
  /// Call before each run of a statement.
  void check_run(std::string_view sql, Params params, std::span<const std::size_t> used = {}) {
    ++closure_.statements;
    check_params(*strictness_, params, used, sql, caller_);
  }
  /// Call after the first step of a statement with double quotes.
  void check_reprepared(sqlite3_stmt* statement, std::string_view sql);

  /// Whether SQLite has ignored the closure's `PRAGMA foreign_keys`, and that may still matter.
  bool has_ignored_foreign_keys() const noexcept {
    return closure_.wanted_foreign_keys.has_value() || (watch_ && watch_->has_seen_changes());
  }
  /// Then these go around each statement's first step. If the second throws, nothing may be
  /// committed.
  void check_before_step(sqlite3_stmt* statement, std::string_view sql, const Usage& usage);
  void check_after_step(int code, std::string_view sql, const Usage& usage);
  /// Why the closure's work must not be committed, or empty.
  std::string forbids_commit() const;
  void note_rollback(bool to_savepoint) noexcept;

  /// Advice to add to SQLite's error `message`, or nothing.
  std::string advice(std::string_view message, std::string_view sql) const;

  void warn(std::string_view problem, std::string_view sql) const {
    strictness_->warn(problem, sql, caller_);
  }
  void report(std::string_view problem, std::string_view sql) const {
    strictness_->report(problem, sql, caller_);
  }
  bool rejects_own_error() const { return strictness_->rejects_own_error(caller_); }

 private:
  /// What is known of the closure that is running.
  struct Closure {
    std::size_t statements = 0;
    /// How many of those only changed a setting of the connection, and the last such pragma.
    std::size_t settings = 0;
    std::string_view last_setting = {};
    /// These may wait for a VACUUM, so they are checked when the closure has ended.
    std::vector<PragmaUse> formats = {};
    /// What an ignored `PRAGMA foreign_keys` asked for, until the next such pragma.
    std::optional<bool> wanted_foreign_keys = std::nullopt;
    bool ignored_foreign_keys_off = false;
  };

  /// `native`: they ran on the native handle, where later statements cannot be watched.
  void check_pragmas(std::string_view sql, bool native);
  void check_pragma(const PragmaUse& use, std::string_view sql);
  void check_foreign_keys_pragma(const PragmaUse& use, std::string_view sql, bool native);
  void check_format(const PragmaUse& use) const;
  std::string foreign_keys_ignored() const;
  bool is_unknown(const PragmaUse& use) const;
  void warn_of_name(const std::optional<std::string>& name, std::string_view sql) const;

  Authorizer& authorizer_;
  const Inspector& inspector_;
  const Strictness* strictness_ = nullptr;
  bool keys_checked_ = false;
  DoubleQuoteCheck quotes_;

  Caller caller_;
  Closure closure_;
  std::optional<ForeignKeyWatch> watch_;
};

}  // namespace copool::detail
