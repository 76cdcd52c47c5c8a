#include "sqlite/lifecycle/current_database.hpp"

#include "sqlite/lifecycle/overwrite.hpp"
#include "sqlite/storage/connect.hpp"

#include <spdlog/fmt/chrono.h>

#include <ctime>

namespace copool::detail {
namespace {

/// For a failure after which no database is served.
SqlError left_closed(const DbError& cause) {
  return SqlError(cause.with_context("the pool is now closed").with_outcome_unknown());
}

}  // namespace

void CurrentDatabase::adopt(std::unique_ptr<Database> database) {
  database_ = std::move(database);
  path_ = database_->path();
  access_at_open_ = in_memory() ? std::nullopt : FileAccess::of(path_);
  damage_.reset();
  context_.wal_bytes = 0;
  if (context_.options.name.empty()) context_.log.rename(path_.filename());
}

std::optional<FileAccess> CurrentDatabase::access() const {
  if (in_memory()) return std::nullopt;
  const std::optional<FileAccess> now = FileAccess::of(path_);
  return now ? now : access_at_open_;
}

bool CurrentDatabase::replaces_in_place() const {
  return context_.options.checkpoints == Checkpoints::External && database_ && !in_memory() &&
         !database_->moved();
}

void CurrentDatabase::close() noexcept {
  database_.reset();
  path_.clear();
  access_at_open_.reset();
  damage_.reset();
  context_.wal_bytes = 0;
}

void CurrentDatabase::open(const fs::path& path, const StopFlag& stop) {
  validate(context_.options);
  if (context_.options.name.empty()) context_.log.rename(path.filename());  // for its warnings
  auto opened = attempt([&] { return std::make_unique<Database>(context_, path, stop); });
  if (opened) return adopt(std::move(*opened));

  if (opened.error().kind() == DbError::Corrupt && path != Database::memory_name) {
    // The path is kept, so that a reset or a replace can fix it.
    path_ = files::resolve(path);
    damage_ = opened.error();
    if (context_.options.name.empty()) context_.log.rename(path_.filename());
  }
  throw SqlError(std::move(opened.error()));
}

void CurrentDatabase::move_to(const fs::path& path, StopFlag& stop) {
  if (!database_) return open(path, stop);
  if (path == Database::memory_name || files::resolve(path) != path_) {
    // Opened first, so that the old database is still served if this fails.
    return adopt(std::make_unique<Database>(context_, path, stop));
  }
  begin_commit_or_throw(stop);
  close();
  const Result<void> opened = attempt([&] { open(path, stop); });
  if (!opened && !damage_) {
    throw left_closed(opened.error());
  }
  or_throw(opened);
}

void CurrentDatabase::replace_with(std::unique_ptr<StagedFile> staged, bool corrupt,
                                   const OperationContext& operation) {
  if (in_memory()) {
    const auto fill = [&](Session& memory) {
      copy_pages(*open_staged(staged->path(), operation), memory, {context_, operation.stop});
    };
    return adopt(std::make_unique<Database>(context_, path_, operation.stop, fill));
  }

  if (!corrupt && replaces_in_place()) {
    if (replace_in_place(*staged, operation)) return;
    corrupt = true;
  }
  const fs::path file = path_;
  const Result<void> replaced =
      attempt([&] { replace_by_rename(std::move(staged), corrupt, operation); });
  if (replaced) return;
  DbError error = replaced.error();
  if (error.kind() == DbError::Busy && context_.options.checkpoints == Checkpoints::External) {
    error = error.with_context(
        "a damaged or missing file cannot be replaced in place: stop the replication tool, try "
        "again, and then start the tool");
  } else if (error.kind() == DbError::Busy && is_used_by_litestream(file)) {
    error = error.with_context("beside Litestream, set the option checkpoints to External");
  }
  throw SqlError(std::move(error));
}

bool CurrentDatabase::replace_in_place(const StagedFile& staged,
                                       const OperationContext& operation) {
  const Result<void> written = attempt([&] { overwrite(*database_, staged.path(), operation); });
  if (!written && written.error().kind() == DbError::Corrupt) return false;
  or_throw(written);

  // The connections' schemas and statistics, and what on_connect read, are all out of date.
  const fs::path file = path_;
  close();
  const Result<void> opened = attempt([&] { open(file, operation.stop); });
  if (!opened) throw left_closed(opened.error());
  return true;
}

void CurrentDatabase::replace_by_rename(std::unique_ptr<StagedFile> staged, bool corrupt,
                                        const OperationContext& operation) {
  const fs::path file = path_;
  corrupt |= !database_ || database_->moved();
  if (!corrupt) {
    const Result<void> quiet = attempt([&] { quiesce(operation.stop); });
    corrupt = !quiet && quiet.error().kind() == DbError::Corrupt;
    if (!corrupt) or_throw(quiet);
  }
  // Asked now as well, since a file that another process has locked could not be opened again.
  // In WAL mode the pool's own connections hold locks.
  if (corrupt && (!database_ || database_->mode() == JournalMode::Delete)) check_unlocked();
  begin_commit_or_throw(operation.stop);

  database_.reset();
  Result<void> outcome = attempt([&] {
    clear_old_file(corrupt, operation);
    staged->rename_to(file);
  });
  const bool renamed = staged->renamed();
  staged.reset();  // on a full disk, the old database needs the room

  close();
  const Result<void> opened = attempt([&] { open(file, operation.stop); });
  if (!outcome && !opened && !damage_) {
    context_.log.error("the pool is closed after a failed reset or restore: {}",
                       opened.error().message());
    throw left_closed(outcome.error());
  }
  if (outcome) outcome = opened;
  if (!outcome) throw SqlError(renamed ? outcome.error().with_outcome_unknown() : outcome.error());
}

void CurrentDatabase::quiesce(const StopFlag& stop) {
  if (database_->mode() == JournalMode::Delete) {
    // On a connection of its own, since the writer would lock the attached databases too.
    Session probe(parameters_for(context_.options, path_, SQLITE_OPEN_READWRITE));
    probe.set_stop_flag(&stop);
    return probe.run_script("BEGIN EXCLUSIVE");
  }
  Session& writer = database_->session(writer_id, &stop);
  const Result<void> emptied = attempt([&] { Checkpointer::empty(writer); });
  writer.set_stop_flag(nullptr);
  if (writer.failed_sync()) database_->sync_fault().record(*writer.failed_sync());
  if (writer.must_replace()) database_->discard(writer_id);
  or_throw(emptied);
}

void CurrentDatabase::check_unlocked() const {
  // SQL fails on a damaged header before it takes a write lock, so this asks the VFS.
  const Result<int> locked = attempt([&] {
    const Session probe(parameters_for(context_.options, path_, SQLITE_OPEN_READWRITE));
    sqlite3_file* const file = probe.inspector().open_file_of("main");
    int code = SQLITE_OK;
    for (const int level : {SQLITE_LOCK_SHARED, SQLITE_LOCK_RESERVED, SQLITE_LOCK_EXCLUSIVE}) {
      if (code == SQLITE_OK) code = file->pMethods->xLock(file, level);
    }
    file->pMethods->xUnlock(file, SQLITE_LOCK_NONE);
    return code;
  });
  if (primary(locked.value_or(SQLITE_OK)) == SQLITE_BUSY) {
    throw SqlError(sqlite_error(
        SQLITE_BUSY,
        path_.native() + " is in use in another pool or process, which must close it first"));
  }
}

void CurrentDatabase::clear_old_file(bool corrupt, const OperationContext& operation) {
  if (!corrupt) return clear_sidecars(path_, operation);
  check_unlocked();
  quarantine(path_);
}

void CurrentDatabase::quarantine(const fs::path& file) {
  const std::string stamp =
      fmt::format(".corrupt-{:%Y%m%dT%H%M%SZ}", fmt::gmtime(std::time(nullptr)));
  fs::path aside = files::sidecar(file, stamp);
  for (int n = 2; files::exists(aside) || files::exists(files::sidecar(aside, "-wal")); ++n) {
    aside = files::sidecar(file, fmt::format("{}-{}", stamp, n));
  }
  for (const char* suffix : {"", "-wal", "-journal"}) {
    const fs::path part = files::sidecar(file, suffix);
    if (!files::exists(part)) continue;
    const fs::path kept = files::sidecar(aside, suffix);
    files::link_or_copy(part, kept);
    const std::optional<FileAccess> access = FileAccess::of(part);
    if (access && files::identify(kept) != files::identify(part)) {
      access->apply_to(kept, kept, context_.log);
    }
  }
  files::sync(file.parent_path());
  for (const char* suffix : {"-wal", "-journal", "-shm"}) {
    files::remove(files::sidecar(file, suffix));
  }
  context_.log.warn("what was at {} is kept as {}", file.native(), aside.native());
}

}  // namespace copool::detail
