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
  damage_.reset();
  setting_.wal_bytes = 0;
  if (setting_.options.name.empty()) setting_.log.rename(path_.filename());
}

void Storage::close() noexcept {
  database_.reset();
  path_.clear();
  damage_.reset();
  setting_.wal_bytes = 0;
}

void Storage::open(const fs::path& path, const StopFlag& stop) {
  validate(setting_.options);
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
  seal_or_throw(errand.stop);

  database_.reset();
  bool renamed = false;
  Result<void> outcome = attempt([&] {
    vacate(corrupt);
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

void Storage::vacate(bool corrupt) {
  if (!corrupt) return settle_sidecars(path_, setting_.options);

  // A damaged file may still be in use elsewhere, and that much SQLite can usually tell us.
  if (files::exists(path_) && files::exists(files::sidecar(path_, "-wal"))) {
    const Result<void> alone = attempt([&] {
      Target target = target_for(setting_.options, path_, SQLITE_OPEN_READWRITE);
      target.busy_timeout = {};
      Session probe(target);
      sqlite3_db_config(probe.handle(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr);
      probe.run_script("PRAGMA locking_mode = EXCLUSIVE; PRAGMA user_version");
    });
    if (!alone && alone.error().kind() == DbError::Busy) or_throw(alone);
  }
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
    if (files::exists(part)) files::link_or_copy(part, files::sidecar(aside, suffix));
  }
  files::sync(file.parent_path());
  for (const char* suffix : {"-wal", "-journal", "-shm"}) {
    files::remove(files::sidecar(file, suffix));
  }
  setting_.log.warn("what was at {} is kept as {}", file.native(), aside.native());
}

}  // namespace copool::detail
