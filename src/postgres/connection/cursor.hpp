#pragma once

#include "core/stats/statement_watch.hpp"
#include "postgres/connection/cell.hpp"

#include <copool/core/detail/cursor.hpp>
#include <copool/core/detail/waiter.hpp>
#include <copool/core/error.hpp>

#include <list>
#include <optional>

namespace copool::detail {

class PgSession;

/// The number of rows that the command of `result` changed.
std::int64_t rows_changed(PGresult* result);

/// The results of one statement, which the server sends as text.
class PgCursor final : public Cursor {
 public:
  /// With `sent_at`, the statement counts in the statistics.
  PgCursor(PgSession& session, std::string_view sql, std::optional<TimePoint> sent_at);

  /// Reads the rest of the results into memory, which frees the connection for another statement.
  void detach();
  using Cursor::revoke;

  bool next() override;
  void finish() override;
  std::int64_t changes() const override { return rows_changed(current_.get()); }
  std::size_t row_size() const override;
  std::shared_ptr<const ColumnReader> copy_row() override;

  std::string_view sql() const override { return sql_; }
  int columns() const override { return PQnfields(current_.get()); }
  std::string_view column_name(int column) const override;
  ColumnType type(int column) const override { return cell(column).type(); }
  std::int64_t integer(int column) const override { return cell(column).integer(); }
  double real(int column) const override { return cell(column).real(); }
  std::string_view text(int column) const override { return cell(column).text(); }
  Bytes blob(int column) const override;
  std::shared_ptr<const ColumnReader> elements(int column) const override;

 private:
  void report_mistake(std::string_view problem) const override;
  void release() noexcept override;

  /// The next result from the server; null at the end, or after an error, which is kept.
  PgResult receive();
  void throw_any_error();
  PgCell cell(int column) const;

  PgSession& session_;
  const std::string sql_;
  PgResult current_;
  int row_ = -1;
  std::list<PgResult> unread_;
  std::optional<DbError> error_;
  bool received_all_ = false;
  /// Empty if the statement is not counted. Its time leaves out what the caller does between rows.
  std::optional<StatementRun> run_;
  /// The decoded blobs of this row.
  mutable std::list<Blob> blobs_;
};

}  // namespace copool::detail
