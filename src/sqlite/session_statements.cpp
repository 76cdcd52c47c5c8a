// How a session runs statements: a closure's, and the pool's own for transactions.

#include "core/utf8.hpp"
#include "sqlite/session.hpp"
#include "sqlite/sql_text.hpp"

#include <algorithm>
#include <tuple>
#include <utility>

namespace copool::detail {
namespace {

constexpr std::array<std::string_view, 8> control_sql{"BEGIN",
                                                      "BEGIN IMMEDIATE",
                                                      "COMMIT",
                                                      "ROLLBACK",
                                                      "SAVEPOINT _copool",
                                                      "RELEASE _copool",
                                                      "ROLLBACK TO _copool",
                                                      "PRAGMA main.user_version"};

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
  // SQLite would store a literal in another encoding as it is, for every later reader to trip on.
  if (const std::size_t at = find_invalid_utf8(sql); at != std::string_view::npos) {
    raise(DbError::Sql, "line {} of the SQL text is not UTF-8: save it as UTF-8",
          1 + std::ranges::count(sql.substr(0, at), '\n'));
  }
  if (!std::in_range<int>(sql.size())) raise(DbError::Sql, "the SQL text is too long");
}

}  // namespace

std::unique_ptr<Statement> Session::prepare(std::string_view& sql, std::string_view whole) {
  Footprint writes;
  Footprint* const outer = std::exchange(policy_.writes, &writes);
  sqlite3_stmt* statement = nullptr;
  const char* rest = nullptr;
  // Each caller's text ends in a NUL. Counting it in spares SQLite a copy of the whole script.
  const int code =
      sqlite3_prepare_v3(db_, sql.data(), static_cast<int>(sql.size()) + 1,
                         whole.empty() ? 0 : SQLITE_PREPARE_PERSISTENT, &statement, &rest);
  policy_.writes = outer;
  Prepared prepared(statement);
  if (code != SQLITE_OK) fail(code, sql);
  const std::string_view first(sql.data(), rest);
  sql.remove_prefix(first.size());
  return std::make_unique<Statement>(*this, std::move(prepared), whole.empty() ? first : whole,
                                     std::move(writes));
}

CursorHandle Session::start(std::string_view sql, std::span<const Param> params, bool copy) {
  check_may_run();
  policy_.saw_attach = false;
  Statement* statement = statements_.take(sql);
  if (statement == nullptr) {
    check_text(sql);
    const std::string text(sql);
    std::string_view rest = skip_trivia(text);
    if (rest.empty()) raise(DbError::Sql, "the SQL text holds no statement{}", in_statement(sql));

    const bool saw_control = std::exchange(policy_.saw_control, false);
    std::unique_ptr<Statement> fresh = prepare(rest, sql);
    const bool keep = !policy_.saw_control;
    policy_.saw_control |= saw_control;
    if (!skip_trivia(rest).empty()) {
      raise(DbError::Sql, "a second statement follows the first: use execute_script{}",
            in_statement(sql));
    }
    statement = &statements_.adopt(std::move(fresh), keep);
  }
  CursorHandle cursor(*statement);
  if (recorded_ != nullptr) recorded_->emplace(sql);
  statement->bind(params, copy);
  if (policy_.trust != Trust::Pool) strictness_->check(params, sql, caller_);
  return cursor;
}

void Session::run_script(std::string_view sql) {
  check_text(sql);
  const std::string script = with_plain_line_ends(sql);
  for (std::string_view rest = skip_trivia(script); !rest.empty(); rest = skip_trivia(rest)) {
    const std::string_view from = rest;
    try {
      check_may_run();
      policy_.saw_attach = false;
      const std::unique_ptr<Statement> statement = prepare(rest);
      if (recorded_ != nullptr) recorded_->emplace(statement->sql());
      statement->bind({}, /*copy=*/false);
      while (statement->next()) {
      }
    } catch (const SqlError& failure) {
      if (policy_.trust == Trust::Pool) throw;
      const auto line = 1 + std::count(script.data(), from.data(), '\n');
      throw SqlError(failure.error().with_context(fmt::format("line {} of the script", line)));
    }
  }
}

void Session::run(Control control) {
  const auto index = static_cast<std::size_t>(control);
  const bool undoes = control == Control::Rollback || control == Control::RollbackTo;
  if (!undoes) check_may_run();

  // The authorizer may be asked again at any step, and must know that this is the pool's own.
  const Trust trust = std::exchange(policy_.trust, Trust::Pool);
  const bool saw_control = policy_.saw_control;
  int code = SQLITE_OK;
  if (!controls_[index]) {
    sqlite3_stmt* statement = nullptr;
    code = sqlite3_prepare_v3(db_, control_sql[index].data(), -1, SQLITE_PREPARE_PERSISTENT,
                              &statement, nullptr);
    controls_[index].reset(statement);
  }
  if (code == SQLITE_OK) {
    code = sqlite3_step(controls_[index].get());
    // A statement that is left on its row keeps its read lock.
    if (code == SQLITE_ROW) {
      pinned_ = true;
    } else {
      sqlite3_reset(controls_[index].get());
    }
  }
  policy_.trust = trust;
  policy_.saw_control = saw_control;
  if (code != SQLITE_DONE && code != SQLITE_ROW) fail(code, control_sql[index]);
}

void Session::unpin() noexcept {
  if (std::exchange(pinned_, false)) {
    sqlite3_reset(controls_[static_cast<std::size_t>(Control::Pin)].get());
  }
}

void Session::begin_write() {
  if (pinned_) {
    // With a read lock held, SQLite neither waits for another writer nor catches up with one.
    const Result<void> begun = attempt([&] { run(Control::BeginImmediate); });
    unpin();
    if (begun) return;
  }
  run(Control::BeginImmediate);
}

void Session::rollback() noexcept {
  unpin();
  if (!kept_.empty()) kept_ = {};
  const StopFlag* const stop = std::exchange(stop_, nullptr);
  // A call is interrupted at most once, and that may land on the first try.
  for (int tries = 0; tries < 2 && in_transaction(); ++tries) {
    std::ignore = attempt([&] { run(Control::Rollback); });
  }
  // Something half-stepped on the native handle would pin the old snapshot for the next caller.
  if (sqlite3_txn_state(db_, nullptr) != SQLITE_TXN_NONE) reset_native_statements();
  broken_ |= in_transaction() || sqlite3_txn_state(db_, nullptr) != SQLITE_TXN_NONE;
  stop_ = stop;
}

void Session::rollback_savepoint() noexcept {
  if (!in_transaction()) return;
  const StopFlag* const stop = std::exchange(stop_, nullptr);
  const Result<void> undone = attempt([&] {
    run(Control::RollbackTo);
    run(Control::Release);
  });
  stop_ = stop;
  if (undone) return;
  // The work that should have gone must never commit, so all of it goes.
  if (!doom_) doom_ = undone.error();
  rollback();
}

}  // namespace copool::detail
