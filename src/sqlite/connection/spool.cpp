#include "sqlite/connection/spool.hpp"

#include "sqlite/connection/sql_text.hpp"

namespace copool::detail {
namespace {

template <class F>
void in_temporary_file(F work) {
  const Result<void> done = attempt(work);
  if (!done) throw SqlError(done.error().with_context("writing a stream to a temporary file"));
}

}  // namespace

Spool spool_rows(Statement& source) {
  bool more = source.next();
  const int count = source.columns();
  if (count == 0) source.fail("a stream needs a statement that returns rows");

  // The columns have no declared type, so that SQLite converts no value.
  std::string columns;
  std::string marks;
  std::string named;
  for (int i = 0; i < count; ++i) {
    const char* const comma = i > 0 ? ", " : "";
    columns += fmt::format("{}c{}", comma, i);
    marks += fmt::format("{}?", comma);
    named += fmt::format("{}c{} AS {}", comma, i, quote_name(source.column_name(i)));
  }

  // An empty file name asks for a temporary database.
  Spool spool{std::make_unique<Session>(OpenParameters{}),
              fmt::format("SELECT {} FROM spool ORDER BY spool.rowid", named)};
  Session& file = *spool.session;
  Prepared insert;
  in_temporary_file([&] {
    file.run_script(
        fmt::format("PRAGMA journal_mode = OFF; BEGIN; CREATE TABLE spool({})", columns));
    sqlite3_stmt* statement = nullptr;
    const std::string sql = fmt::format("INSERT INTO spool VALUES ({})", marks);
    const int code = sqlite3_prepare_v2(file.handle(), sql.c_str(), -1, &statement, nullptr);
    insert.reset(statement);
    if (code != SQLITE_OK) file.fail(code, {});
  });
  for (; more; more = source.next()) {
    int code = SQLITE_OK;
    for (int i = 0; i < count && code == SQLITE_OK; ++i) {
      code = sqlite3_bind_value(insert.get(), i + 1, source.value(i));
    }
    if (code == SQLITE_OK) code = sqlite3_step(insert.get());
    if (code != SQLITE_DONE) in_temporary_file([&] { file.fail(code, {}); });
    sqlite3_reset(insert.get());
  }
  in_temporary_file([&] { file.transaction().commit(); });
  return spool;
}

}  // namespace copool::detail
