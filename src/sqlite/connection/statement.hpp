#pragma once

#include "core/stats/statement_watch.hpp"
#include "sqlite/connection/authorizer.hpp"
#include "sqlite/connection/parameters.hpp"
#include "sqlite/connection/program.hpp"
#include "sqlite/connection/quickness.hpp"

#include <copool/core/detail/cursor.hpp>

#include <sqlite3.h>

#include <boost/intrusive/list.hpp>
#include <memory>
#include <string>
#include <unordered_map>
#include <vector>

namespace copool::detail {

class Session;

struct Finalize {
  void operator()(sqlite3_stmt* statement) const noexcept { sqlite3_finalize(statement); }
};
using Prepared = std::unique_ptr<sqlite3_stmt, Finalize>;

/// A prepared statement: binds parameters, steps, and reads columns without silent conversion.
class Statement final : public Cursor, public boost::intrusive::list_base_hook<> {
 public:
  Statement(Session& session, Prepared prepared, std::string_view sql, Usage usage);

  /// Begins a run, and binds without copying. If it is `lazy`, other code runs between its rows, so
  /// `params` are copied and that time is not counted.
  void bind(Params params, bool lazy);
  /// After a run that has ended: runs it to its end again, with arguments that differ from the last
  /// only in their values, and returns the rows changed. It skips the checks of a first step, so
  /// `Session::can_repeat` must allow it.
  std::int64_t repeat(Params params);
  Parameters& parameters() noexcept { return parameters_; }

  bool next() override;
  void finish() override;
  std::int64_t changes() const override;

  int columns() const override;
  std::string_view column_name(int column) const override;
  ColumnType type(int column) const override;
  std::int64_t integer(int column) const override;
  double real(int column) const override;
  std::string_view text(int column) const override;
  Bytes blob(int column) const override;
  sqlite3_value* value(int column) const;
  std::size_t row_size() const override;

  /// The text that the user wrote.
  std::string_view sql() const override { return written_as_.empty() ? sql_ : written_as_; }
  /// For a statement whose text copool has changed.
  void set_written_as(std::string_view sql) { written_as_ = sql; }
  const Usage& usage() const noexcept { return usage_; }
  using Cursor::revoke;

  /// The text that was prepared.
  const std::string& prepared_sql() const noexcept { return sql_; }
  /// The steps of SQLite's virtual machine in the last run.
  unsigned steps() const noexcept {
    return static_cast<unsigned>(
        sqlite3_stmt_status(prepared_.get(), SQLITE_STMTSTATUS_VM_STEP, /*resetFlg=*/0));
  }

  /// What decides whether a one-statement call may take a shortcut. It is forgotten when SQLite
  /// prepares the statement again.
  struct History {
    Quickness quickness;
    /// Inspected once it has proved quick.
    std::optional<Program> program;
  };
  History history;

 private:
  friend class StatementCache;

  /// The run that is being measured, for the pool's statistics.
  struct Measurement {
    void pause() noexcept {
      if (since) run.time += real_time() - *since;
      since.reset();
    }

    StatementRun run;
    /// Unset while the user's code has control between the rows of a `query`.
    std::optional<std::chrono::steady_clock::time_point> since;
    bool lazy = false;
    int exceptions = 0;
  };

  int take_count(int counter) noexcept {
    return sqlite3_stmt_status(prepared_.get(), counter, /*resetFlg=*/1);
  }
  bool step();
  bool measured_step();
  void check_scan_limit();
  void record_run() noexcept;
  void bind_all(Params params);
  void report_mistake(std::string_view problem) const override;
  void release() noexcept override;

  Session& session_;
  const Prepared prepared_;
  const std::string sql_;
  std::string written_as_;
  Usage usage_;
  Parameters parameters_{prepared_.get(), sql_};
  bool stepped_ = false;
  Params params_;
  std::vector<Param> copies_;
  std::int64_t changes_before_ = 0;
  std::optional<Measurement> measured_;
  std::shared_ptr<StatementRecord> record_;
  bool cached_ = false;
  bool running_ = false;
};

/// Owns a connection's statements: those that run, and the most recently used of the others.
class StatementCache {
 public:
  static constexpr std::size_t capacity = 128;

  StatementCache() = default;
  StatementCache(const StatementCache&) = delete;
  StatementCache& operator=(const StatementCache&) = delete;
  ~StatementCache() { clear(); }

  /// An idle statement for `sql`, or null.
  Statement* find(std::string_view sql);
  /// The same, but it now counts as running.
  Statement* take(std::string_view sql);
  /// Counts a new statement as running. With `keep`, it is cached when it is given back.
  Statement& adopt(std::unique_ptr<Statement> statement, bool keep);
  void give_back(Statement& statement) noexcept;

  /// Ends every statement that is still running.
  void revoke_running() noexcept;
  void drop_idle() noexcept;
  void clear() noexcept;

 private:
  void drop_oldest() noexcept;

  std::unordered_map<std::string_view, Statement*> by_sql_;
  boost::intrusive::list<Statement> idle_;  // most recently used first
  boost::intrusive::list<Statement> running_;
};

}  // namespace copool::detail
