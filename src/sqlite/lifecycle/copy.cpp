#include "sqlite/lifecycle/copy.hpp"

#include "sqlite/files/mounts.hpp"
#include "sqlite/files/staged_file.hpp"
#include "sqlite/storage/connect.hpp"

#include <unistd.h>

#include <algorithm>

namespace copool::detail {
namespace {

constexpr std::int64_t bytes_per_step = 1 << 20;
constexpr int steps_per_sync = 32;

/// One sync of a whole large copy would hold up the live database's syncs for seconds.
void sync_so_far(Session& target) {
  sqlite3_file* const file = target.inspector().open_file_of("main");
  if (const int code = file->pMethods->xSync(file, SQLITE_SYNC_NORMAL); code != SQLITE_OK) {
    target.fail(code, {});
  }
}

/// Opens a database that is not the pool's own, and may be in WAL mode.
std::unique_ptr<Session> open_foreign(const OpenParameters& target, const DbPoolOptions& options) {
  auto session = std::make_unique<Session>(target);
  // Without locks there is no shared memory, and a WAL then opens in exclusive mode only.
  if (options.no_lock) session->run_script("PRAGMA locking_mode = EXCLUSIVE");
  return session;
}

}  // namespace

void copy_pages(Session& source, Session& target, const OperationContext& operation) {
  // Within one read transaction, the copy never has to start over for a write.
  const bool own_transaction = !source.transaction().is_open();
  if (own_transaction) source.transaction().begin_read();
  warm_up(source);
  const auto page_size = source.sql().query_one<int>("PRAGMA main.page_size");
  target.run_script(fmt::format("PRAGMA page_size = {}", page_size));

  std::unique_ptr<sqlite3_backup, int (*)(sqlite3_backup*)> backup(
      sqlite3_backup_init(target.handle(), "main", source.handle(), "main"), sqlite3_backup_finish);
  if (!backup) target.fail(sqlite3_extended_errcode(target.handle()), {});

  int steps = 0;
  // Only SQLITE_DONE will do: finishing an incomplete backup also returns SQLITE_OK.
  for (int code = SQLITE_OK; code != SQLITE_DONE;) {
    throw_if_stopped(operation.stop);
    code = sqlite3_backup_step(backup.get(), static_cast<int>(bytes_per_step / page_size));
    if (code != SQLITE_OK && code != SQLITE_DONE) {
      backup.reset();
      const bool reading =
          is_damage(code) || code == SQLITE_IOERR_READ || primary(code) == SQLITE_BUSY;
      (reading ? source : target).fail(code, {});
    }
    if (++steps % steps_per_sync == 0) sync_so_far(target);
    const int total = sqlite3_backup_pagecount(backup.get());
    operation.report({total - sqlite3_backup_remaining(backup.get()), total});
  }
  backup.reset();
  if (own_transaction) source.transaction().rollback();
}

std::unique_ptr<Session> open_staged(const fs::path& file, const OperationContext& operation) {
  auto session = std::make_unique<Session>(
      parameters_for(operation.options, file, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE));
  session->set_stop_flag(&operation.stop);
  // A copy of a WAL database starts out as one. Exclusive locking opens it without shared memory.
  session->run_script(
      "PRAGMA main.locking_mode = EXCLUSIVE; PRAGMA main.synchronous = OFF; "
      "PRAGMA main.journal_mode = DELETE");
  return session;
}

void copy_to_file(Session& source, const fs::path& file, const OperationContext& operation) {
  copy_pages(source, *open_staged(file, operation), operation);
  open_staged(file, operation);  // takes the copy out of WAL mode
}

std::unique_ptr<Session> open_source(const fs::path& file, const OperationContext& operation) {
  const std::uint64_t size = files::size(file);
  if (size == 0) raise(DbError::Corrupt, "{} is empty, and so not a database", file.native());

  // A connection that can write cleans up after itself, but would also checkpoint a WAL that is
  // there already. In a read-only folder, a WAL database opens only as immutable.
  const bool has_wal = files::exists(files::sidecar(file, "-wal"));
  OpenParameters target = parameters_for(operation.options, file,
                                         has_wal ? SQLITE_OPEN_READONLY : SQLITE_OPEN_READWRITE);
  if (!has_wal && !files::exists(files::sidecar(file, "-journal")) &&
      !files::allows(file.parent_path(), W_OK)) {
    target.flags = SQLITE_OPEN_READONLY;
    target.query = "immutable=1";
  }

  auto opened = attempt([&] {
    auto session = open_foreign(target, operation.options);
    session->set_stop_flag(&operation.stop);
    warm_up(*session);
    return session;
  });
  if (!opened) throw SqlError(explain_open_failure(opened.error(), file, /*for_writing=*/false));

  // SQLite reads a missing end of the last page as zeros, and a file of one byte as empty.
  const auto page_size = (*opened)->sql().query_one<std::uint64_t>("PRAGMA page_size");
  if (files::size(file) % page_size != 0) {
    raise(DbError::Corrupt, "{} is cut short, or is not a database", file.native());
  }
  return std::move(*opened);
}

void clear_sidecars(const fs::path& file, const OperationContext& operation) {
  const DbPoolOptions& options = operation.options;
  const fs::path wal = files::sidecar(file, "-wal");
  const fs::path journal = files::sidecar(file, "-journal");
  if (!files::exists(wal) && !files::exists(journal)) return;
  {
    const auto session = open_foreign(
        parameters_for(options, file, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE), options);
    session->set_stop_flag(&operation.stop);
    session->run_script("BEGIN EXCLUSIVE");
    // SQLite has now recovered from whatever was of use, and nobody else is writing. So a sidecar
    // that it is not using holds nothing. Its own go when it closes, if it is the last to.
    const bool in_wal = session->sql().query_one<std::string>("PRAGMA journal_mode") == "wal";
    files::remove(journal);
    if (!in_wal) files::remove(wal);
  }
  if (files::exists(wal)) {
    throw SqlError(sqlite_error(
        SQLITE_BUSY,
        file.native() + " is open in another pool or process, which must close it first"));
  }
}

bool is_part_of(const fs::path& live, const fs::path& path) {
  const auto identity = files::identify(path);
  return std::ranges::any_of(std::array{"", "-wal", "-shm", "-journal"}, [&](const char* suffix) {
    const fs::path part = files::sidecar(live, suffix);
    return part == path || (identity && files::identify(part) == identity);
  });
}

void back_up(Session& source, const fs::path& live, const fs::path& target,
             const OperationContext& operation) {
  const fs::path file = files::resolve(target);
  if (live.is_absolute() && is_part_of(live, file)) {
    raise(DbError::Other, "cannot back up to {}: it is part of the live database", file.native());
  }
  for (const std::string& schema : source.inspector().attached()) {
    const fs::path attached = source.inspector().file_of(schema);
    if (!attached.empty() && is_part_of(attached, file)) {
      raise(DbError::Other, "cannot back up to {}: the pool has it attached", file.native());
    }
  }
  check_replaceable(file);
  refuse_if_open_at_fork(file);
  files::Scratch::sweep(file.parent_path());
  StagedFile staged(file.parent_path());
  copy_to_file(source, staged.path(), operation);
  // A database in memory has no access rights, so there an older backup's are kept.
  staged.finish(FileAccess::of(live.is_absolute() ? live : file), file, operation.context.log);

  // An older backup's WAL would be replayed into this one.
  if (const Result<void> clear = attempt([&] { clear_sidecars(file, operation); }); !clear) {
    const DbError& error = clear.error();
    throw SqlError(error.kind() == DbError::Corrupt ? error.with_kind(DbError::Other) : error);
  }
  begin_commit_or_throw(operation.stop);
  const Result<void> renamed = attempt([&] { staged.rename_to(file); });
  if (!renamed) throw SqlError(staged.with_outcome(renamed.error()));
}

}  // namespace copool::detail
