#pragma once

#include "sqlite/connection/authorizer.hpp"
#include "sqlite/connection/parameters.hpp"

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

  /// Binds without copying, unless `copy`: then `params` need not outlive this call.
  void bind(Params params, bool copy);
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

 private:
  friend class StatementCache;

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

  /// An idle statement for `sql`, now counted as running; or null.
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
