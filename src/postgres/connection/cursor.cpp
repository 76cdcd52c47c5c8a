#include "postgres/connection/cursor.hpp"

#include "postgres/connection/session.hpp"
#include "postgres/connection/text_row.hpp"

#include <charconv>

namespace copool::detail {
namespace {

bool is_single_row(const PgResult& result) {
  return PQresultStatus(result.get()) == PGRES_SINGLE_TUPLE && PQnfields(result.get()) > 0;
}

void append_row(PGresult* rows, const PGresult* row) {
  const int number = PQntuples(rows);
  for (int column = 0; column < PQnfields(row); ++column) {
    const int length = PQgetisnull(row, 0, column) == 1 ? -1 : PQgetlength(row, 0, column);
    if (PQsetvalue(rows, number, column, PQgetvalue(row, 0, column), length) != 1) {
      throw std::bad_alloc();
    }
  }
}

}  // namespace

std::int64_t rows_changed(PGresult* result) {
  const std::string_view tag = or_empty(PQcmdStatus(result));
  if (tag.starts_with("SELECT") || tag.starts_with("FETCH") || tag.starts_with("MOVE")) return 0;
  const std::string_view count = or_empty(PQcmdTuples(result));
  std::int64_t rows = 0;
  std::from_chars(count.data(), count.data() + count.size(), rows);
  return rows;
}

PgCursor::PgCursor(PgSession& session, std::string_view sql, std::optional<TimePoint> sent_at)
    : session_(session), sql_(sql) {
  if (sent_at) run_ = {.time = real_time() - *sent_at};
}

PgResult PgCursor::receive() {
  if (received_all_) return nullptr;
  const TimePoint began = real_time();
  Result<PgResult> result = session_.receive();
  received_all_ = !result || !*result;
  if (run_) {
    run_->time += real_time() - began;
    run_->failed = !result;
    if (received_all_) {
      session_.watch().add(sql_, *run_);
    } else {
      PGresult* const part = result->get();
      const std::int64_t rows = PQnfields(part) > 0 ? PQntuples(part) : rows_changed(part);
      run_->rows += static_cast<std::uint64_t>(rows);
    }
  }
  if (result) return std::move(*result);
  error_ = std::move(result.error());
  return nullptr;
}

void PgCursor::throw_any_error() {
  if (error_) throw SqlError(*std::exchange(error_, std::nullopt));
}

void PgCursor::detach() {
  while (PgResult result = receive()) {
    // Each result takes some kilobytes, so single rows are gathered into one.
    if (!unread_.empty() && is_single_row(result) && is_single_row(unread_.back())) {
      append_row(unread_.back().get(), result.get());
    } else {
      unread_.push_back(std::move(result));
    }
  }
}

bool PgCursor::next() {
  blobs_.clear();
  for (++row_; row_ >= PQntuples(current_.get()); row_ = 0) {
    PgResult result;
    if (unread_.empty()) {
      result = receive();
    } else {
      result = std::move(unread_.front());
      unread_.pop_front();
    }
    if (!result) {
      throw_any_error();
      return false;
    }
    current_ = std::move(result);
  }
  return true;
}

std::size_t PgCursor::row_size() const {
  std::size_t size = 0;
  for (int column = columns(); column-- > 0;) {
    size += static_cast<std::size_t>(PQgetlength(current_.get(), row_, column));
  }
  return size;
}

void PgCursor::finish() {
  while (receive()) {
  }
  throw_any_error();
}

void PgCursor::release() noexcept {
  // The protocol has no way to skip the remaining rows that leaves the transaction alive.
  while (receive()) {
  }
  session_.close(*this, std::move(error_));
}

std::string_view PgCursor::column_name(int column) const {
  return or_empty(PQfname(current_.get(), column));
}

PgCell PgCursor::cell(int column) const {
  const PGresult* const result = current_.get();
  PgCell cell{.row = *this, .column = column, .oid = PQftype(result, column)};
  if (PQgetisnull(result, row_, column) == 0) {
    cell.value.emplace(PQgetvalue(result, row_, column),
                       static_cast<std::size_t>(PQgetlength(result, row_, column)));
  }
  return cell;
}

Bytes PgCursor::blob(int column) const {
  return blobs_.emplace_back(decode_bytea(cell(column).bytea()));
}

std::shared_ptr<const ColumnReader> PgCursor::elements(int column) const {
  if (!session_.has_ascii_safe_encoding()) {
    fail(column, "cannot be read as an array in this client_encoding: use UTF8");
  }
  return std::make_shared<PgTextRow>(cell(column));
}

std::shared_ptr<const ColumnReader> PgCursor::copy_row() {
  const auto row = std::make_shared<PgTextRow>(header());
  for (int column = 0; column < columns(); ++column) row->add(cell(column));
  return row;
}

void PgCursor::report_mistake(std::string_view problem) const {
  session_.report_mistake(problem, sql_);
}

}  // namespace copool::detail
