#include "sqlite/connection/statement.hpp"

#include "core/values/stored_row.hpp"
#include "sqlite/connection/session.hpp"

namespace copool::detail {

Statement::Statement(Session& session, Prepared prepared, std::string_view sql, Usage usage)
    : session_(session), prepared_(std::move(prepared)), sql_(sql), usage_(std::move(usage)) {}

void Statement::bind(Params params, bool lazy) {
  take_count(SQLITE_STMTSTATUS_VM_STEP);
  if (session_.watch().active()) {
    Measurement& measured = measured_.emplace(Measurement{});
    measured.lazy = lazy;
    measured.exceptions = std::uncaught_exceptions();
    // A read in place is timed as a whole, which saves two readings of the clock.
    if (!session_.runs_in_place()) measured.since = real_time();
  }
  if (lazy) {
    for (const Param& param : params) copies_.emplace_back(param).own();
    params = copies_;
  }
  switch (parameters_.match(params, sql())) {
    case Parameters::Order::AsWritten: break;
    case Parameters::Order::ByNumber:
      session_.mistakes().warn("$1 to $n are bound by number, not in their order of appearance",
                               sql());
      break;
    case Parameters::Order::AgainstNumbers:
      session_.mistakes().report(
          "the parameters are bound in their order of appearance, not by their numbers: write ?1 "
          "or $1, and use every number up to the last",
          sql());
  }
  bind_all(params);
  if (lazy && measured_) measured_->pause();
}

std::int64_t Statement::repeat(Params params) {
  if (measured_) {
    ++measured_->run.calls;
    if (columns() == 0) measured_->run.rows += static_cast<std::uint64_t>(changes());
  }
  sqlite3_reset(prepared_.get());
  bind_all(params);
  session_.mistakes().check_run(sql(), params, parameters_.positions());
  int code = SQLITE_ROW;
  while (code == SQLITE_ROW) code = session_.step(prepared_.get(), usage_);
  if (code != SQLITE_DONE) session_.fail(code, sql(), params_);
  if (session_.scan_limit()) check_scan_limit();
  return changes();
}

void Statement::bind_all(Params params) {
  params_ = params;
  if (const int code = parameters_.bind(params, sql()); code != SQLITE_OK) {
    session_.fail(code, sql());
  }
  stepped_ = false;
  changes_before_ = sqlite3_total_changes64(session_.handle());
}

bool Statement::next() {
  if (!measured_) return step();
  if (!measured_->lazy) return measured_step();
  measured_->since = real_time();
  try {
    const bool found = measured_step();
    measured_->pause();
    return found;
  } catch (...) {
    // The user's code may catch this, and keep the rows for a long time.
    measured_->run.failed = true;
    measured_->pause();
    throw;
  }
}

bool Statement::measured_step() {
  const bool found = step();
  measured_->run.rows += found ? 1 : 0;
  if (session_.scan_limit()) check_scan_limit();
  return found;
}

bool Statement::step() {
  sqlite3_stmt* const statement = prepared_.get();
  int code = SQLITE_OK;
  if (std::exchange(stepped_, true)) {
    code = session_.step(statement, usage_);
  } else {
    code = session_.first_step(statement, usage_, sql());
    // After a change of schema, `SELECT *` may have other columns.
    if (take_count(SQLITE_STMTSTATUS_REPREPARE) > 0) {
      forget_columns();
      history = {};
    }
  }
  if (code == SQLITE_ROW) return true;
  if (code != SQLITE_DONE) session_.fail(code, sql(), params_);
  return false;
}

void Statement::check_scan_limit() {
  const auto count = [this](int counter) {
    return static_cast<unsigned>(sqlite3_stmt_status(prepared_.get(), counter, /*resetFlg=*/0));
  };
  // Each run of an execute_many has the whole limit.
  const std::uint64_t rows =
      (std::uint64_t{count(SQLITE_STMTSTATUS_FULLSCAN_STEP)} + count(SQLITE_STMTSTATUS_AUTOINDEX)) /
      (measured_ ? measured_->run.calls : 1);
  if (rows > *session_.scan_limit()) {
    session_.refuse_scan(prepared_.get(), sql());
  }
}

void Statement::record_run() noexcept {
  const auto count = [this](int counter) { return static_cast<unsigned>(take_count(counter)); };
  StatementRun& run = measured_->run;
  if (measured_->since) run.time += real_time() - *measured_->since;
  // Between the rows of a lazy run, an exception is the user's own.
  run.failed |=
      (measured_->since || !measured_->lazy) && std::uncaught_exceptions() > measured_->exceptions;
  if (!run.failed && !usage_.writes.empty() && columns() == 0) {
    run.rows += static_cast<std::uint64_t>(changes());
  }
  run.full_scan_steps = count(SQLITE_STMTSTATUS_FULLSCAN_STEP);
  run.sorts = count(SQLITE_STMTSTATUS_SORT);
  run.automatic_indexes = count(SQLITE_STMTSTATUS_AUTOINDEX);
  // What fails in place runs again on a reader, and is counted there.
  if (!run.failed || !session_.runs_in_place()) session_.watch().add(sql(), run, record_);
  measured_.reset();
}

void Statement::finish() {
  // A statement outside a transaction commits here.
  if (const int code = sqlite3_reset(prepared_.get()); code != SQLITE_OK) {
    session_.fail(code, sql(), params_);
  }
}

std::int64_t Statement::changes() const {
  // sqlite3_changes64 keeps an earlier statement's count across one that is not DML.
  sqlite3* const db = session_.handle();
  return sqlite3_total_changes64(db) == changes_before_ ? 0 : sqlite3_changes64(db);
}

std::size_t Statement::row_size() const {
  std::size_t size = 0;
  for (int column = columns(); column-- > 0;) {
    const ColumnType held = type(column);
    const bool has_length = held == ColumnType::Text || held == ColumnType::Blob;
    size +=
        has_length ? static_cast<std::size_t>(sqlite3_value_bytes(value(column))) : sizeof(double);
  }
  return size;
}

int Statement::columns() const { return sqlite3_column_count(prepared_.get()); }

ColumnType Statement::type(int column) const {
  switch (sqlite3_column_type(prepared_.get(), column)) {
    case SQLITE_INTEGER: return ColumnType::Integer;
    case SQLITE_FLOAT: return ColumnType::Real;
    case SQLITE_TEXT: return ColumnType::Text;
    case SQLITE_BLOB: return ColumnType::Blob;
    default: return ColumnType::Null;
  }
}

// Each sqlite3_column call checks the connection for errors, so a column is fetched only once.
// That is safe because a connection has no mutex, and one thread at a time.
sqlite3_value* Statement::value(int column) const {
  return sqlite3_column_value(prepared_.get(), column);
}

std::int64_t Statement::integer(int column) const {
  sqlite3_value* const held = value(column);
  const int type = sqlite3_value_type(held);
  if (type == SQLITE_INTEGER) return sqlite3_value_int64(held);
  if (type != SQLITE_FLOAT) fail_on_type(column, "an integer");
  return exact_integer(*this, column, sqlite3_value_double(held));
}

double Statement::real(int column) const {
  sqlite3_value* const held = value(column);
  const int type = sqlite3_value_type(held);
  if (type == SQLITE_FLOAT) return sqlite3_value_double(held);
  if (type != SQLITE_INTEGER) fail_on_type(column, "a number");
  return exact_real(*this, column, sqlite3_value_int64(held));
}

std::string_view Statement::text(int column) const {
  sqlite3_value* const held = value(column);
  if (sqlite3_value_type(held) != SQLITE_TEXT) fail_on_type(column, "text");
  const unsigned char* const data = sqlite3_value_text(held);
  if (data == nullptr) session_.fail(SQLITE_NOMEM, sql());
  return {reinterpret_cast<const char*>(data), static_cast<std::size_t>(sqlite3_value_bytes(held))};
}

Bytes Statement::blob(int column) const {
  sqlite3_value* const held = value(column);
  if (sqlite3_value_type(held) != SQLITE_BLOB) fail_on_type(column, "a blob");
  const auto size = static_cast<std::size_t>(sqlite3_value_bytes(held));
  const void* const data = sqlite3_value_blob(held);
  if (data == nullptr && size > 0) session_.fail(SQLITE_NOMEM, sql());
  return {static_cast<const std::byte*>(data), size};
}

void Statement::report_mistake(std::string_view problem) const {
  session_.mistakes().report(problem, sql());
}

std::string_view Statement::column_name(int column) const {
  const char* const name = sqlite3_column_name(prepared_.get(), column);
  return name != nullptr ? name : "";
}

void Statement::release() noexcept {
  session_.abandon(prepared_.get());
  if (measured_) {
    record_run();
  } else {
    // What a migration or on_connect has scanned must not count against the next call.
    for (const int counter :
         {SQLITE_STMTSTATUS_FULLSCAN_STEP, SQLITE_STMTSTATUS_SORT, SQLITE_STMTSTATUS_AUTOINDEX}) {
      take_count(counter);
    }
  }
  sqlite3_clear_bindings(prepared_.get());
  params_ = {};
  copies_.clear();
  session_.statements().give_back(*this);
}

Statement* StatementCache::find(std::string_view sql) {
  // A connection often runs one statement again and again, and comparing is cheaper than hashing.
  if (!idle_.empty() && idle_.front().sql_ == sql) return &idle_.front();
  const auto found = by_sql_.find(sql);
  return found == by_sql_.end() || found->second->running_ ? nullptr : found->second;
}

Statement* StatementCache::take(std::string_view sql) {
  Statement* const statement = find(sql);
  if (statement == nullptr) return nullptr;
  running_.splice(running_.end(), idle_, idle_.iterator_to(*statement));
  statement->running_ = true;
  return statement;
}

Statement& StatementCache::adopt(std::unique_ptr<Statement> statement, bool keep) {
  statement->cached_ = keep && by_sql_.try_emplace(statement->sql_, statement.get()).second;
  statement->running_ = true;
  running_.push_back(*statement.release());
  return running_.back();
}

void StatementCache::give_back(Statement& statement) noexcept {
  running_.erase(running_.iterator_to(statement));
  if (!statement.cached_) {
    delete &statement;
    return;
  }
  statement.running_ = false;
  idle_.push_front(statement);
  if (idle_.size() > capacity) drop_oldest();
}

void StatementCache::drop_oldest() noexcept {
  by_sql_.erase(idle_.back().sql_);
  idle_.pop_back_and_dispose(std::default_delete<Statement>());
}

void StatementCache::revoke_running() noexcept {
  while (!running_.empty()) running_.back().revoke();
}

void StatementCache::drop_idle() noexcept {
  while (!idle_.empty()) drop_oldest();
}

void StatementCache::clear() noexcept {
  revoke_running();
  drop_idle();
}

}  // namespace copool::detail
