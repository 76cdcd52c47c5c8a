// What a failure of SQLite's means for the call and for the connection, and how it is worded.

#include "sqlite/connection/cause.hpp"
#include "sqlite/connection/integrity.hpp"
#include "sqlite/connection/session.hpp"
#include "sqlite/connection/sql_text.hpp"
#include "sqlite/files/files.hpp"

namespace copool::detail {
namespace {

/// SQLite returns one error for a full disk, whichever of its files is on it.
std::string note_on_temporary_folder(const fs::path& database) {
  const std::optional<fs::path> folder = files::temporary_folder();
  const auto theirs = folder ? files::identify(*folder) : std::nullopt;
  const auto ours = files::identify(database.parent_path());
  if (!theirs || !ours || theirs->device == ours->device) return {};
  return fmt::format(", or the temporary folder {} is", folder->native());
}

}  // namespace

void Session::check_may_run() {
  if (stopping()) throw SqlError(stop_error(stop_->reason()));
  if (inherited()) throw SqlError(open_at_fork(target_.file));
  if (authorizer_.source < SqlSource::Transaction) return;
  if (handle_exposed_) record_native_error();
  if (!fatal_error_ && rolled_back_) fatal_error_ = lost_transaction();
  if (fatal_error_) throw SqlError(*fatal_error_);
}

void Session::record_native_error() {
  const int code = sqlite3_extended_errcode(db_);
  const bool failed = code != SQLITE_OK && code != SQLITE_ROW && code != SQLITE_DONE;
  if (failed && (is_fatal(code) || rolled_back_)) record(code, {});
}

std::string Session::explain(int code, std::string_view sql, std::span<const Param> params) {
  const std::string message =
      sqlite3_extended_errcode(db_) == code ? sqlite3_errmsg(db_) : sqlite3_errstr(code);
  const int kind = primary(code);
  if (kind == SQLITE_AUTH && !authorizer_.refusal.empty())
    return std::exchange(authorizer_.refusal, {});
  if (code == SQLITE_CONSTRAINT_COMMITHOOK && !transaction_.commit_refusal().empty()) {
    return transaction_.commit_refusal();
  }
  if (code == SQLITE_IOERR_GETTEMPPATH) {
    return fmt::format("{}, or set PRAGMA temp_store = MEMORY in on_connect",
                       files::no_temporary_folder);
  }
  if (code == SQLITE_READONLY_DBMOVED) {
    const std::vector<std::string> attached = inspector_.attached();
    const auto moved =
        std::ranges::find_if(attached, [&](auto& name) { return inspector_.has_moved(name); });
    return moved_away(moved != attached.end() ? inspector_.file_of(*moved) : target_.file.native());
  }
  if (code == SQLITE_CORRUPT_VTAB) {
    return message +
           ": a virtual table does not match its content, and a full-text one needs its 'rebuild' "
           "command";
  }
  if (code == SQLITE_READONLY && authorizer_.read_only) {
    return message + ": this connection is read-only, as in try_read";
  }
  if (kind == SQLITE_FULL) return message + note_on_temporary_folder(target_.file);
  if (kind == SQLITE_IOERR || kind == SQLITE_CANTOPEN) {
    const int cause = sqlite3_system_errno(db_);
    return cause != 0 ? message + ": " + std::generic_category().message(cause) : message;
  }
  return (kind == SQLITE_ERROR ? redact(message, params) : message) +
         mistakes_.advice(message, sql);
}

DbError Session::record(int code, std::string_view sql, std::span<const Param> params) {
  std::string message = explain(code, sql, params);
  const int kind = primary(code);
  const bool attaching = starts_with_keyword(sql, "ATTACH");
  const bool has_attached = authorizer_.db != nullptr && !inspector_.attached().empty();

  std::optional<std::string> other_file;
  if (is_damage(code) && !damage_ && (has_attached || authorizer_.saw_attach || handle_exposed_)) {
    other_file = find_other_damaged_file(inspector_, sql, target_);
  }
  if (other_file) {
    message = fmt::format("{}: {}", *other_file, message);
  } else if (is_damage(code)) {
    message = fmt::format("{}: {}", target_.file.native(), message);
  } else if (kind == SQLITE_BUSY || (is_fatal(code) && !authorizer_.saw_attach)) {
    message = fmt::format("{}{}: {}", target_.file.native(),
                          has_attached ? " or a database attached to it" : "", message);
  }
  DbError error =
      with_cause(sqlite_error(code, sql.empty() ? message : message + in_statement(sql)), message);
  if (other_file) {
    error = error.with_kind(DbError::Sql);
    if (attaching) return error;  // the transaction is as it was
  } else if (is_damage(code) && !damage_) {
    damage_ = error;
  }
  if (is_sync_failure(code) && !failed_sync_) failed_sync_ = error;
  if (authorizer_.source != SqlSource::Pool && !fatal_error_ && (is_fatal(code) || rolled_back_))
    fatal_error_ = error;
  broken_ |= kind == SQLITE_IOERR || kind == SQLITE_NOMEM || other_file;
  return error;
}

void Session::refuse_scan(sqlite3_stmt* statement, std::string_view sql) {
  if (runs_in_place()) fail(SQLITE_INTERRUPT, sql);
  constexpr std::size_t detail_column = 3;
  std::string plan;
  inspector_.run(
      fmt::format("EXPLAIN QUERY PLAN {}", sqlite3_sql(statement)),
      [&](Inspector::Row row) { (plan += plan.empty() ? "" : "; ") += row[detail_column]; });
  const std::string problem = fmt::format(
      "the statement went through more than {} rows without an index (full_scan_limit). Add an "
      "index, or set allow_full_scan for this call. Its query plan is: {}",
      *scan_limit_, plan);

  const bool writes = sqlite3_stmt_readonly(statement) == 0;
  // Outside the pool's transaction its changes may be stored, so an error would not be true.
  if (writes && authorizer_.source < SqlSource::Transaction) return mistakes_.warn(problem, sql);
  const DbError error(DbError::Sql, problem + in_statement(sql));
  // It has made its changes, which must not commit even if the closure catches this.
  if (writes && !unreported_) unreported_ = error;
  throw SqlError(error);
}

void Session::fail(int code, std::string_view sql, std::span<const Param> params) {
  // SQLite reports a refused function as a plain error, and whatever else is refused as
  // SQLITE_AUTH.
  const bool may_be_refusal = primary(code) == SQLITE_AUTH || primary(code) == SQLITE_ERROR;
  if (runs_in_place() || (authorizer_.frozen && may_be_refusal)) {
    stop_watching();
    throw SqlError(must_run_again());
  }
  DbError error = record(code, sql, params);
  const bool stopped = stopping() && (code == SQLITE_INTERRUPT || primary(code) == SQLITE_BUSY);
  throw SqlError(stopped ? stop_error(stop_->reason()) : std::move(error));
}

}  // namespace copool::detail
