#include "sqlite/connection/mistakes.hpp"

#include "sqlite/connection/sql_text.hpp"
#include "sqlite/files/errors.hpp"

#include <copool/core/detail/column_reader.hpp>

#include <utility>

namespace copool::detail {
namespace {

constexpr std::string_view quoting_advice =
    "Correct the name, or use single quotes if a string is meant";

}  // namespace

void MistakeChecks::set_strictness(const Strictness& strictness) {
  strictness_ = &strictness;
  if (strictness.strict()) allow_double_quoted_strings(inspector_.handle(), false);
}

void MistakeChecks::begin_migrations(bool keys_checked) noexcept {
  authorizer_.in_migration = true;
  keys_checked_ = keys_checked;
}

void MistakeChecks::end_migrations() noexcept {
  authorizer_.in_migration = false;
  keys_checked_ = false;
}

std::string MistakeChecks::foreign_keys_ignored() const {
  return fmt::format(
      "SQLite ignores PRAGMA foreign_keys inside a transaction. Use {}, and set it "
      "before your own BEGIN",
      authorizer_.no_transaction_option());
}

void MistakeChecks::begin_closure(const Caller& caller) noexcept {
  caller_ = caller;
  closure_ = {};
}

void MistakeChecks::check_closure(bool handle_exposed) {
  if (const std::string reason = forbids_commit(); !reason.empty())
    raise(DbError::Sql, "{}", reason);
  check_native_pragmas();
  if (authorizer_.activity.forgot_violations) {
    if (const std::optional<std::string> table =
            inspector_.value("SELECT \"table\" FROM pragma_foreign_key_check LIMIT 1")) {
      report(
          fmt::format("a foreign key of {} has no parent row, and PRAGMA defer_foreign_keys = OFF "
                      "makes SQLite skip its check: leave it on until the commit",
                      *table),
          {});
    }
  }
  // VACUUM INTO gives its copy the format that was asked for, and leaves this file alone.
  if (authorizer_.activity.copies.empty()) {
    for (const PragmaUse& use : closure_.formats) check_format(use);
  }
  if (authorizer_.source != SqlSource::Setup && !handle_exposed && closure_.settings > 0 &&
      closure_.settings == closure_.statements) {
    warn(fmt::format("PRAGMA {} lasts only until the end of this call, which does nothing else: {}",
                     closure_.last_setting,
                     closure_.last_setting == "foreign_keys"
                         ? "set it in the closure that needs it, or use a migration"
                         : "set it in on_connect"),
         {});
  }
}

void MistakeChecks::check_prepared(std::string_view sql, Usage& usage) {
  check_pragmas(sql, /*native=*/false);
  if (strictness_->strict()) return;

  std::optional<std::string> name;
  usage.has_double_quotes = sql.contains('"');
  if (usage.has_double_quotes) name = quotes_.find_in_text(sql);
  if (!name && !usage.parts.empty()) name = quotes_.find_in_parts(sql, usage.parts);
  warn_of_name(name, sql);
}

void MistakeChecks::check_reprepared(sqlite3_stmt* statement, std::string_view sql) {
  // A column that the cached statement named may have been dropped or renamed.
  if (sqlite3_stmt_status(statement, SQLITE_STMTSTATUS_REPREPARE, /*resetFlg=*/0) > 0) {
    warn_of_name(quotes_.find_in_text(sql), sql);
  }
}

void MistakeChecks::warn_of_name(const std::optional<std::string>& name,
                                 std::string_view sql) const {
  if (!name) return;
  warn(fmt::format("there is no column \"{}\", so SQLite takes that for a string. {}", *name,
                   quoting_advice),
       sql);
}

void MistakeChecks::check_pragmas(std::string_view sql, bool native) {
  for (const PragmaUse& use : std::exchange(authorizer_.activity.pragmas, {})) {
    if (const std::optional<std::string> expected = use.expected_argument()) {
      report(fmt::format("{} takes {}, and SQLite ignores or misreads anything else",
                         use.describe(), *expected),
             sql);
    } else if (use.is("foreign_keys")) {
      check_foreign_keys_pragma(use, sql, native);
    } else {
      check_pragma(use, sql);
    }
  }
}

void MistakeChecks::check_pragma(const PragmaUse& use, std::string_view sql) {
  const bool setup = authorizer_.source == SqlSource::Setup;
  if (use.known == nullptr) {
    if (is_unknown(use)) report(use.describe() + " does not exist, so SQLite ignores it", sql);
  } else if (use.is("incremental_vacuum")) {
    if (inspector_.value(use.query("auto_vacuum")) == "0") {
      warn("PRAGMA incremental_vacuum does nothing, since the file's auto_vacuum is NONE", sql);
    }
  } else if (use.is("synchronous")) {
    warn("PRAGMA synchronous is overridden: the option durability sets it for every database", sql);
  } else if (use.known->scope == Pragma::Scope::Transaction && setup) {
    report(use.describe() + " ends with the next transaction: set it in the closure that needs it",
           sql);
  } else if (use.known->scope == Pragma::Scope::Format) {
    std::erase_if(closure_.formats, [&](const PragmaUse& earlier) {
      return earlier.known == use.known && same_name(earlier.schema, use.schema);
    });
    closure_.formats.push_back(use);
  } else if (use.known->scope == Pragma::Scope::Connection) {
    ++closure_.settings;
    closure_.last_setting = use.known->name;
  }
}

bool MistakeChecks::is_unknown(const PragmaUse& use) const {
  // Another VFS, or a build with encryption, has pragmas that SQLite does not list.
  const std::string_view vfs = inspector_.vfs_of("main");
  if ((!vfs.starts_with("unix") && vfs != "memdb") ||
      sqlite3_compileoption_used("HAS_CODEC") != 0) {
    return false;
  }
  bool has_list = false;
  bool registered = false;
  inspector_.run("PRAGMA pragma_list", [&](Inspector::Row row) {
    has_list = true;
    registered |= same_name(row.front(), use.name);
  });
  return has_list && !registered;
}

void MistakeChecks::check_format(const PragmaUse& use) const {
  const std::optional<std::string> current = inspector_.value(use.query(use.known->name));
  if (!current || use.matches(*current)) return;

  const std::string_view option = authorizer_.no_transaction_option();
  const std::string remedy =
      use.is("journal_mode") ? "That database cannot have this mode, or a transaction is open"
      : use.is("encoding")   ? "Only a new file can be given one, in on_connect"
      : use.is("page_size")
          ? fmt::format(
                "A new file can be given one at the start of on_connect. An existing file "
                "needs VACUUM after the pragma, with {} and in DELETE mode",
                option)
          : fmt::format(
                "A new file can be given it in on_connect. An existing file needs VACUUM after the "
                "pragma, with {}",
                option);
  const std::string problem = fmt::format("{} = {} has no effect, and it is still {}. {}",
                                          use.describe(), *use.value, *current, remedy);
  // on_connect is right for new files, and must not keep an older file or a backup from opening.
  authorizer_.source == SqlSource::Setup ? warn(problem, {}) : report(problem, {});
}

void MistakeChecks::check_foreign_keys_pragma(const PragmaUse& use, std::string_view sql,
                                              bool native) {
  closure_.wanted_foreign_keys.reset();
  if (use.turns_on() && keys_checked_) return;
  if (use.turns_on() != authorizer_.activity.foreign_keys_before) {
    ++closure_.settings;
    closure_.last_setting = use.known->name;
  }
  if (!use.ignored) return;
  if (native || authorizer_.source == SqlSource::Setup) return report(foreign_keys_ignored(), sql);
  if (authorizer_.read_only) return;

  if (!use.turns_on()) {
    if (!watch_) watch_.emplace(inspector_);
    watch_->load_schema();
    closure_.ignored_foreign_keys_off = true;
    warn(foreign_keys_ignored(), sql);
  }
  closure_.wanted_foreign_keys = use.turns_on();
}

void MistakeChecks::check_before_step(sqlite3_stmt* statement, std::string_view sql,
                                      const Usage& usage) {
  // Scripts often end by turning them on again, which matters only if a write follows.
  if (closure_.wanted_foreign_keys == true && sqlite3_stmt_readonly(statement) == 0 &&
      !usage.writes.tables.empty()) {
    report(fmt::format("foreign keys are not enforced: {}", foreign_keys_ignored()), {});
  }
  if (!watch_) return;
  if (watch_->would_see_changes(sql, usage)) {
    raise(DbError::Sql, "{}{}", forbids_commit(), in_statement(sql));
  }
  if (watch_->before(sql, usage, closure_.wanted_foreign_keys == false) &&
      sqlite3_get_autocommit(inspector_.handle()) != 0) {
    // The statement would commit by itself, before its effect could be checked.
    raise(DbError::Sql, "foreign keys are still on: {}{}", foreign_keys_ignored(),
          in_statement(sql));
  }
}

void MistakeChecks::check_after_step(int code, std::string_view sql, const Usage& usage) {
  if (watch_) watch_->after(code, sql, usage);
}

std::string MistakeChecks::forbids_commit() const {
  const std::string* const table = watch_ ? watch_->changed_table() : nullptr;
  if (table == nullptr) return {};
  return fmt::format("foreign keys are still on, and would change the table {}: {}", *table,
                     foreign_keys_ignored());
}

void MistakeChecks::note_rollback(bool to_savepoint) noexcept {
  if (watch_) to_savepoint ? watch_->rolled_back_partly() : watch_->rolled_back();
}

std::string MistakeChecks::advice(std::string_view message, std::string_view sql) const {
  if (closure_.ignored_foreign_keys_off && message.starts_with("FOREIGN KEY")) {
    return fmt::format(": {}", foreign_keys_ignored());
  }
  if (message.ends_with("from within a transaction") &&
      authorizer_.source >= SqlSource::Transaction) {
    return fmt::format(": use {}{}", authorizer_.in_migration ? "" : "try_write with ",
                       authorizer_.no_transaction_option());
  }
  const std::optional<std::string> name = missing_column(message);
  if (name && !message.contains("\" - ") && sql.contains(quote_name(*name))) {
    return fmt::format(". {}", quoting_advice);
  }
  return {};
}

}  // namespace copool::detail
