#include "sqlite/lifecycle/overwrite.hpp"

#include "sqlite/connection/sql_text.hpp"

namespace copool::detail {
namespace {

/// Litestream writes to tables of its own in the database, and fails if they vanish.
void carry_over_litestream_tables(Session& live, Session& staged) {
  using Table = std::tuple<std::string, std::string>;
  constexpr std::string_view tables =
      "SELECT name, sql FROM main.sqlite_schema WHERE type = 'table' AND name GLOB '_litestream_*'";
  for (const auto& [name, create] : staged.sql().query_all<Table>(tables)) {
    staged.run_script("DROP TABLE " + quote_name(name));
  }
  for (const auto& [name, create] : live.sql().query_all<Table>(tables)) {
    staged.run_script(create);
    const CursorHandle rows = live.start("SELECT * FROM " + quote_name(name), {}, /*lazy=*/false);
    while (rows->next()) {
      std::string values;
      for (int column = 0; column < rows->columns(); ++column) values += column == 0 ? "?" : ", ?";
      const std::string insert =
          fmt::format("INSERT INTO {} VALUES ({})", quote_name(name), values);
      sqlite3_stmt* statement = nullptr;
      sqlite3_prepare_v2(staged.handle(), insert.c_str(), -1, &statement, nullptr);
      const Prepared owner(statement);
      for (int column = 0; owner && column < rows->columns(); ++column) {
        sqlite3_bind_value(statement, column + 1, static_cast<Statement&>(*rows).value(column));
      }
      if (!owner || sqlite3_step(statement) != SQLITE_DONE) {
        staged.fail(sqlite3_extended_errcode(staged.handle()), insert);
      }
    }
  }
}

/// SQLite's backup holds the write lock from its first step, and commits in its last.
void write_pages(Session& source, Session& target, const OperationContext& operation) {
  constexpr int pages_per_step = 256;
  std::unique_ptr<sqlite3_backup, int (*)(sqlite3_backup*)> backup(
      sqlite3_backup_init(target.handle(), "main", source.handle(), "main"), sqlite3_backup_finish);
  if (!backup) target.fail(sqlite3_extended_errcode(target.handle()), {});

  int code = sqlite3_backup_step(backup.get(), 0);
  while (code == SQLITE_OK && sqlite3_backup_remaining(backup.get()) > pages_per_step) {
    throw_if_stopped(operation.stop);
    code = sqlite3_backup_step(backup.get(), pages_per_step);
  }
  const bool commits = code == SQLITE_OK;
  if (commits) {
    begin_commit_or_throw(operation.stop);
    code = sqlite3_backup_step(backup.get(), -1);
  }
  if (code == SQLITE_DONE) return;
  backup.reset();
  const DbError error = attempt([&] { target.fail(code, {}); }).error();
  throw SqlError(commits ? target.transaction().with_commit_outcome(error) : error);
}

}  // namespace

void copy_with_page_size(Session& source, const fs::path& copy, int page_size) {
  // A plain VACUUM may renumber rows, which a full-text index can refer to.
  source.run_script(fmt::format("PRAGMA main.page_size = {}", page_size));
  source.sql().execute("VACUUM main INTO ?", copy.native());
}

void overwrite(Database& live, const fs::path& staged, const OperationContext& operation) {
  live.check_writable();
  Session target(live.target(SQLITE_OPEN_READWRITE));
  target.set_stop_flag(&operation.stop);
  target.run_script("PRAGMA main.synchronous = FULL; PRAGMA wal_autocheckpoint = 0");
  const std::unique_ptr<Session> source = open_staged(staged, operation);

  const auto encoding = [](Session& of) {
    return of.sql().query_one<std::string>("PRAGMA encoding");
  };
  if (encoding(*source) != encoding(target)) {
    raise(DbError::Other,
          "the source is in {} and the live database in {}, which a restore in place cannot "
          "change: stop the replication tool, and restore without Checkpoints::External",
          encoding(*source), encoding(target));
  }
  carry_over_litestream_tables(target, *source);

  const Result<void> written = attempt([&] { write_pages(*source, target, operation); });
  if (target.failed_sync()) live.sync_fault().record(*target.failed_sync());
  or_throw(written);
}

}  // namespace copool::detail
