#include "sqlite/storage.hpp"

#include "sqlite/connect.hpp"

#include <spdlog/fmt/chrono.h>

#include <ctime>

namespace copool::detail {
namespace {

/// For a failure after which no database is served.
SqlError left_closed(const DbError& cause) {
  return SqlError(cause.with_context("the pool is now closed").with_outcome_unknown());
}

}  // namespace

void Storage::adopt(std::unique_ptr<Database> database) {
  database_ = std::move(database);
  path_ = database_->path();
  access_at_open_ = in_memory() ? std::nullopt : FileAccess::of(path_);
  damage_.reset();
  setting_.wal_bytes = 0;
  if (setting_.options.name.empty()) setting_.log.rename(path_.filename());
}

std::optional<FileAccess> Storage::access() const {
  if (in_memory()) return std::nullopt;
  const std::optional<FileAccess> now = FileAccess::of(path_);
  return now ? now : access_at_open_;
}

void Storage::close() noexcept {
  database_.reset();
  path_.clear();
  access_at_open_.reset();
  damage_.reset();
  setting_.wal_bytes = 0;
}

void Storage::open(const fs::path& path, const StopFlag& stop) {
  validate(setting_.options);
  if (setting_.options.name.empty()) setting_.log.rename(path.filename());  // for its warnings
  auto opened = attempt([&] { return std::make_unique<Database>(setting_, path, stop); });
  if (opened) return adopt(std::move(*opened));

  if (opened.error().kind() == DbError::Corrupt && path != Database::memory_name) {
    // The path is kept, so that a reset or a replace can mend it.
    path_ = files::resolve(path);
    damage_ = opened.error();
    if (setting_.options.name.empty()) setting_.log.rename(path_.filename());
  }
  throw SqlError(std::move(opened.error()));
}

void Storage::move_to(const fs::path& path, StopFlag& stop) {
  if (!database_) return open(path, stop);
  if (path == Database::memory_name || files::resolve(path) != path_) {
    // Opened first, so that the old database is still served if this fails.
    return adopt(std::make_unique<Database>(setting_, path, stop));
  }
  seal_or_throw(stop);
  close();
  const Result<void> opened = attempt([&] { open(path, stop); });
  if (!opened && !damage_) {
    throw left_closed(opened.error());
  }
  or_throw(opened);
}

void Storage::swap_in(std::unique_ptr<files::Scratch> scratch, bool corrupt, const Errand& errand) {
  if (in_memory()) {
    const auto fill = [&](Session& memory) {
      copy_pages(*open_staged(scratch->file(), errand), memory, {setting_, errand.stop});
    };
    return adopt(std::make_unique<Database>(setting_, path_, errand.stop, fill));
  }

  const fs::path file = path_;
  corrupt |= !database_ || database_->moved();
  if (!corrupt) {
    const Result<void> quiet = attempt([&] { quiesce(errand.stop); });
    corrupt = !quiet && quiet.error().kind() == DbError::Corrupt;
    if (!corrupt) or_throw(quiet);
  }
  // Asked now as well, since a file that another process has locked could not be opened again.
  // In WAL mode the pool's own connections hold locks.
  if (corrupt && (!database_ || database_->mode() == JournalMode::Delete)) check_unlocked();
  seal_or_throw(errand.stop);

  database_.reset();
  bool renamed = false;
  Result<void> outcome = attempt([&] {
    vacate(corrupt, errand);
    files::sync(file.parent_path());
    files::rename(scratch->file(), file);
    renamed = true;
    files::sync(file.parent_path());
  });
  scratch.reset();  // on a full disk, the old database needs the room

  close();
  const Result<void> opened = attempt([&] { open(file, errand.stop); });
  if (!outcome && !opened && !damage_) {
    setting_.log.error("the pool is closed after a failed swap: {}", opened.error().message());
    throw left_closed(outcome.error());
  }
  if (outcome) outcome = opened;
  if (!outcome) throw SqlError(renamed ? outcome.error().with_outcome_unknown() : outcome.error());
}

void Storage::quiesce(const StopFlag& stop) {
  if (database_->mode() == JournalMode::Delete) {
    // On a connection of its own, since the writer would lock the attached databases too.
    Session probe(target_for(setting_.options, path_, SQLITE_OPEN_READWRITE));
    probe.obey(&stop);
    return probe.run_script("BEGIN EXCLUSIVE");
  }
  Session& writer = database_->session(writer_seat, &stop);
  const Result<void> emptied = attempt([&] { Checkpointer::empty(writer); });
  writer.obey(nullptr);
  if (writer.failed_sync()) database_->sync_fault().record(*writer.failed_sync());
  if (writer.spent()) database_->discard(writer_seat);
  or_throw(emptied);
}

void Storage::check_unlocked() const {
  // SQL fails on a damaged header before it takes a write lock, so this asks the VFS.
  const Result<int> locked = attempt([&] {
    const Session probe(target_for(setting_.options, path_, SQLITE_OPEN_READWRITE));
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

void Storage::vacate(bool corrupt, const Errand& errand) {
  if (!corrupt) return settle_sidecars(path_, errand);
  check_unlocked();
  set_aside(path_);
}

void Storage::set_aside(const fs::path& file) {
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
      access->apply_to(kept, kept, setting_.log);
    }
  }
  files::sync(file.parent_path());
  for (const char* suffix : {"-wal", "-journal", "-shm"}) {
    files::remove(files::sidecar(file, suffix));
  }
  setting_.log.warn("what was at {} is kept as {}", file.native(), aside.native());
}

}  // namespace copool::detail
