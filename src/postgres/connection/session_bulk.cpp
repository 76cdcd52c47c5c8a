// The steps of a closure that send a range of rows.

#include "core/errors.hpp"
#include "core/values/binding.hpp"
#include "core/values/column_names.hpp"
#include "postgres/connection/batch.hpp"
#include "postgres/connection/copy.hpp"
#include "postgres/connection/session.hpp"

namespace copool::detail {
namespace {

/// Runs `step`, which returns the number of rows that it changed, as `calls` runs of `sql`.
template <class F>
std::int64_t measure_bulk_step(StatementWatch& watch, std::string_view sql,
                               const std::int64_t& calls, const F& step) {
  const TimePoint began = real_time();
  const auto add = [&](bool failed, std::int64_t rows) {
    if (calls == 0) return;
    watch.add(sql, {.time = real_time() - began,
                    .calls = static_cast<std::uint64_t>(calls),
                    .failed = failed,
                    .rows = static_cast<std::uint64_t>(rows)});
  };
  try {
    const std::int64_t changed = step();
    add(false, changed);
    return changed;
  } catch (...) {
    add(true, 0);
    throw;
  }
}

}  // namespace

std::int64_t PgSession::execute_many(std::string_view sql, const RowSource& rows) {
  std::int64_t count = 0;
  return measure_bulk_step(watch_, sql, count, [&] { return send_rows(sql, rows, count); });
}

std::int64_t PgSession::copy_in(std::string_view table, const std::vector<std::string>& columns,
                                const RowSource& rows) {
  const std::string sql = copy_statement(table, columns, rows.fields().size());
  const auto swapped = find_swapped_column(
      [&](int column) -> std::string_view { return columns[static_cast<std::size_t>(column)]; },
      rows.fields());
  if (swapped) {
    context_->strictness.report(
        fmt::format("the field \"{}\" is copied into the column \"{}\", since they are matched by "
                    "position: reorder the columns",
                    rows.fields()[*swapped].name, columns[*swapped]),
        sql, now_.call.caller);
  }
  return measure_bulk_step(watch_, sql, 1, [&] { return copy_rows(sql, rows); });
}

std::int64_t PgSession::send_rows(std::string_view sql, const RowSource& rows,
                                  std::int64_t& count) {
  const bool by_name =
      rows.has_structs() &&
      binds_by_name(rows, has_named_placeholders(sql, has_backslash_escapes()), sql);
  PgBatch batch(protocol_, sql);
  const auto flush = [&] {
    Result<PgResult> done = batch.flush();
    review(done);
    return done;
  };
  std::int64_t changed = 0;
  std::size_t first_size = 0;
  const auto add = [&](std::span<Param> row) {
    if (now_.call.stop->requested()) throw SqlError(call_stopped());
    if (by_name) name_as_fields(row, rows.fields());
    try {
      // The first row takes the usual path, which notes what the statement means for the session.
      if (++count == 1 || now_.call.observer) {
        const std::string_view reading = std::exchange(now_.reading_rows_for, {});
        const CursorHandle cursor = start({.sql = sql, .params = row, .cache = true});
        while (cursor->next()) {
        }
        changed += cursor->changes();
        now_.reading_rows_for = reading;
        first_size = row.size();
      } else {
        PgArguments arguments = arguments_for(sql, row);
        if (row.size() != first_size) check_all_used(arguments, sql);
        batch.add(std::move(arguments), count);
      }
    } catch (const SqlError& failure) {
      throw SqlError(in_row(failure.error(), count));
    }
    if (batch.is_full()) or_throw(flush());
  };

  now_.reading_rows_for = "execute_many";
  try {
    rows.for_each(add);
  } catch (...) {
    now_.reading_rows_for = {};
    std::ignore = flush();  // the connection is of no use until the results have been read
    throw;
  }
  now_.reading_rows_for = {};
  or_throw(flush());
  return changed + batch.changes();
}

std::int64_t PgSession::copy_rows(const std::string& sql, const RowSource& rows) {
  prepare_next_step();
  if (!now_.began || now_.pin) execute("");  // it carries the BEGIN
  if (!has_ascii_safe_encoding()) {
    throw SqlError({DbError::Sql, "copy_in does not support this client_encoding: use UTF8"});
  }
  Result<PgResult> result =
      protocol_.run(sql + std::string(now_.pin ? now_.pin->after_copy() : ""), sql);
  if (result) {
    now_.reading_rows_for = "copy_in";
    try {
      CopyWriter writer(protocol_.connection(), sql, *now_.call.stop);
      rows.for_each([&](std::span<Param> row) {
        check(row, {}, sql);
        writer.add(row);
      });
      writer.flush();
    } catch (...) {
      now_.reading_rows_for = {};
      const Result<PgResult> ended = protocol_.end_copy("the client gave up");
      if (!ended && protocol_.status() == PQTRANS_UNKNOWN) now_.fatal_error = ended.error();
      now_.failure = current_error("the rows of copy_in");
      throw;
    }
    now_.reading_rows_for = {};
    result = protocol_.end_copy();
  }
  review(result);

  return rows_changed(or_throw(std::move(result)).get());
}

}  // namespace copool::detail
