// How a session prepares and starts statements.

#include "core/utf8.hpp"
#include "sqlite/connection/session.hpp"
#include "sqlite/connection/sql_text.hpp"

#include <algorithm>
#include <utility>

namespace copool::detail {
namespace {

void check_text(std::string_view sql) {
  if (sql.starts_with("\xFF\xFE") || sql.starts_with("\xFE\xFF")) {
    raise(DbError::Sql, "the SQL text is UTF-16: save it as UTF-8");
  }
  if (const std::size_t at = sql.find('\0'); at != std::string_view::npos) {
    raise(DbError::Sql,
          "the SQL text has a NUL at byte {}: it must be UTF-8, with such data in "
          "parameters",
          at);
  }
  // SQLite would store a literal in another encoding as it is, and every later reader would get
  // invalid text.
  if (const std::size_t at = find_invalid_utf8(sql); at != std::string_view::npos) {
    raise(DbError::Sql, "line {} of the SQL text is not UTF-8: save it as UTF-8",
          1 + std::ranges::count(sql.substr(0, at), '\n'));
  }
  if (!std::in_range<int>(sql.size())) raise(DbError::Sql, "the SQL text is too long");
}

/// The authorizer misses a table that is only counted, or only joined with USING.
bool reads_attached(const Inspector& inspector, std::string_view sql) {
  return !inspector.attached().empty() &&
         std::ranges::any_of(inspector.schemas_used_by(sql), [](const std::string& schema) {
           return schema != "main" && schema != "temp";
         });
}

}  // namespace

std::unique_ptr<Statement> Session::prepare(std::string_view& sql, std::string_view whole) {
  if (authorizer_.frozen) throw SqlError(must_run_again());
  const bool users = authorizer_.source != SqlSource::Pool;
  if (users && handle_exposed_) mistakes_.check_native_pragmas();
  Usage usage;
  Usage* const outer = std::exchange(authorizer_.usage, &usage);
  sqlite3_stmt* statement = nullptr;
  const char* rest = nullptr;
  // Each caller's text ends in a NUL. Counting it in spares SQLite a copy of the whole script.
  const int code =
      sqlite3_prepare_v3(db_, sql.data(), static_cast<int>(sql.size()) + 1,
                         whole.empty() ? 0 : SQLITE_PREPARE_PERSISTENT, &statement, &rest);
  authorizer_.usage = outer;
  Prepared prepared(statement);
  if (code != SQLITE_OK) {
    authorizer_.activity.pragmas.clear();
    fail(code, sql);
  }
  const std::string_view first(sql.data(), rest);
  sql.remove_prefix(first.size());
  usage.parses_schema = starts_with_keyword(first, "VACUUM") || starts_with_keyword(first, "ALTER");
  if (users && !authorizer_.read_only && usage.selects && !usage.uses_attached) {
    usage.uses_attached = reads_attached(inspector_, first);
  }
  if (users) mistakes_.check_prepared(first, usage);
  return std::make_unique<Statement>(*this, std::move(prepared), whole.empty() ? first : whole,
                                     std::move(usage));
}

std::unique_ptr<Statement> Session::prepare_whole(std::string_view sql) {
  check_text(sql);
  const std::string text(sql);
  std::string_view rest = skip_trivia(text);
  if (rest.empty()) raise(DbError::Sql, "the SQL text holds no statement{}", in_statement(sql));

  std::unique_ptr<Statement> fresh = prepare(rest, sql);
  if (!skip_trivia(rest).empty()) {
    raise(DbError::Sql, "a second statement follows the first: use execute_script{}",
          in_statement(sql));
  }
  return fresh;
}

Statement& Session::take_statement(std::string_view sql) {
  if (Statement* const cached = statements_.take(sql)) return *cached;
  std::unique_ptr<Statement> fresh;
  try {
    fresh = prepare_whole(sql);
  } catch (const SqlError&) {
    if (!authorizer_.frozen) watch_.add(sql, {.failed = true});
    throw;
  }
  const bool keep = !fresh->usage().is_control;
  return statements_.adopt(std::move(fresh), keep);
}

CursorHandle Session::start(std::string_view sql, std::span<const Param> params, bool lazy) {
  check_may_run();
  authorizer_.saw_attach = false;
  Statement* statement = &take_statement(sql);
  CursorHandle cursor(*statement);
  if (std::ranges::any_of(params, &Param::is_list)) {
    // The statement as it was written has served to report its errors and number its parameters.
    const std::string rewritten = statement->parameters().rewrite_for_lists(params, sql);
    statement = &take_statement(rewritten);
    cursor = CursorHandle(*statement);
    statement->set_written_as(sql);
    tables_.note_statement(rewritten);
  } else {
    tables_.note_statement(sql);
  }
  statement->bind(params, lazy);
  if (authorizer_.source != SqlSource::Pool) {
    mistakes_.check_run(sql, params, statement->parameters().positions());
  }
  return cursor;
}

void Session::run_script(std::string_view sql) {
  check_text(sql);
  const std::string script = with_plain_line_ends(sql);
  for (std::string_view rest = skip_trivia(script); !rest.empty(); rest = skip_trivia(rest)) {
    const std::string_view from = rest;
    try {
      check_may_run();
      authorizer_.saw_attach = false;
      Statement* const statement = &statements_.adopt(prepare(rest), /*keep=*/false);
      const CursorHandle running(*statement);
      tables_.note_statement(statement->sql());
      statement->bind({}, /*lazy=*/false);
      if (authorizer_.source != SqlSource::Pool) mistakes_.check_run(statement->sql(), {});
      while (statement->next()) {
      }
    } catch (const SqlError& failure) {
      if (authorizer_.source == SqlSource::Pool) throw;
      const auto line = 1 + std::count(script.data(), from.data(), '\n');
      throw SqlError(failure.error().with_context(fmt::format("line {} of the script", line)));
    }
  }
}

int Session::first_step(sqlite3_stmt* statement, Usage& usage, std::string_view sql) {
  if (authorizer_.source == SqlSource::Pool) return step(statement, usage);
  // After a change of schema, taking those locks would abort any query that is running.
  if (usage.uses_attached || usage.writes.all) transaction_.lock_attached();
  if (observer_) observer_(sql, &usage);

  // The schema may have been made without `strict`.
  const bool relaxed = usage.parses_schema && !is_enabled(db_, SQLITE_DBCONFIG_DQS_DML) &&
                       !is_enabled(db_, SQLITE_DBCONFIG_DQS_DDL) &&
                       !inspector_.has_running_statement();
  const DoubleQuotedStringsAllowed allowed(relaxed ? db_ : nullptr);
  const int code = mistakes_.has_ignored_foreign_keys()
                       ? step_with_foreign_keys_watched(statement, usage, sql)
                       : step(statement, usage);
  if (code != SQLITE_ROW && code != SQLITE_DONE) return code;

  if (usage.has_double_quotes && !usage.writes.all) mistakes_.check_reprepared(statement, sql);
  if (authorizer_.saw_attach) {
    const std::unique_ptr<char, void (*)(void*)> expanded(sqlite3_expanded_sql(statement),
                                                          sqlite3_free);
    check_attached(expanded ? expanded.get() : sql);
  }
  // SQLite may have prepared a pragma again, which has been checked already.
  if (usage.is_control) authorizer_.activity.pragmas.clear();
  return code;
}

int Session::step_with_foreign_keys_watched(sqlite3_stmt* statement, Usage& usage,
                                            std::string_view sql) {
  // After the pragma or a change of schema, a cached statement's `usage` may lack actions that
  // SQLite adds only as it runs.
  if (usage.writes.all) statements_.drop_idle();
  mistakes_.check_before_step(statement, sql, usage);
  const int code = step(statement, usage);
  try {
    mistakes_.check_after_step(code, sql, usage);
  } catch (const SqlError& failure) {
    // What the statement did is not known, so it must not commit even if this is caught.
    if (authorizer_.source < SqlSource::Transaction) transaction_.rollback();
    if (!fatal_error_) fatal_error_ = failure.error();
    throw;
  }
  return code;
}

void Session::check_attached(std::string_view sql) {
  for (const std::string& schema : inspector_.attached()) {
    const Result<void> allowed = attempt([&] {
      if (const std::string file = inspector_.file_of(schema); !file.empty()) {
        refuse_if_open_at_fork(file);
        open_files_.add(file);
      } else if (authorizer_.in_memory && inspector_.open_file_of(schema) != nullptr &&
                 inspector_.vfs_of(schema) == "memdb") {
        // The authorizer refuses this too, but sees a name only if it is a string literal.
        authorizer_.asked_for_memdb |= sql.contains("vfs=memdb");
        if (!authorizer_.asked_for_memdb) raise(DbError::Sql, "{}", attach_in_memory_refusal);
      }
    });
    if (!allowed) inspector_.run("DETACH " + quote_name(schema));
    or_throw(allowed);
  }
}

}  // namespace copool::detail
