#include "sqlite/storage/wal.hpp"

#include <bit>
#include <cstring>
#include <utility>

namespace copool::detail {

void SyncFault::record(const DbError& cause) {
  const std::scoped_lock lock(mutex_);
  if (cause_) return;
  cause_ = cause;
  happened_ = true;
  log_.error("writes are refused until the pool is reopened: {}", cause.message());
}

void SyncFault::check() const {
  if (!happened_) return;
  const std::scoped_lock lock(mutex_);
  throw SqlError(DbError(DbError::Other,
                         "writes are refused until the pool is reopened, because "
                         "a sync failed: " +
                             cause_->message())
                     .with_sqlite_code(cause_->sqlite_code()));
}

bool vfs_shares_syncs(Session& session) {
  sqlite3_file* const file = session.inspector().open_file_of("main");
  // Without powersafe overwrite, SQLite pads each synced commit to a sector, which we cannot do.
  return session.inspector().vfs_of("main") == "unix" &&
         (file->pMethods->xDeviceCharacteristics(file) & SQLITE_IOCAP_POWERSAFE_OVERWRITE) != 0;
}

Result<void> sync_wal(Session& session) {
  sqlite3_file* wal = nullptr;
  sqlite3_file_control(session.handle(), "main", SQLITE_FCNTL_JOURNAL_POINTER,
                       static_cast<void*>(&wal));
  const int code = wal != nullptr && wal->pMethods != nullptr
                       ? wal->pMethods->xSync(wal, SQLITE_SYNC_NORMAL)
                       : SQLITE_IOERR_FSYNC;
  if (code == SQLITE_OK) return {};
  return std::unexpected(sqlite_error(
      code, fmt::format("cannot sync {}-wal: {}", sqlite3_db_filename(session.handle(), "main"),
                        sqlite3_errstr(code))));
}

bool is_used_by_litestream(const std::filesystem::path& file) {
  std::error_code missing;
  return std::filesystem::exists(
      file.parent_path() / ('.' + file.filename().native() + "-litestream"), missing);
}

void Checkpointer::attach(Session& writer) {
  constexpr std::uint64_t frame_header = 24;
  frame_size_ = frame_header + writer.sql().query_one<std::uint64_t>("PRAGMA main.page_size");
  interval_ = external_ ? 0 : writer.sql().query_one<int>("PRAGMA wal_autocheckpoint");
  // A replacement connection carries on where the last one left off.
  if (file_.empty()) next_checkpoint_ = interval_;
  file_ = writer.inspector().file_of("main") + "-wal";
  const auto size_limit = writer.sql().query_one<std::int64_t>("PRAGMA main.journal_size_limit");
  if (size_limit < 0) writer.run_script(fmt::format("PRAGMA main.journal_size_limit = {}", limit));
  kept_size_ = size_limit < 0 ? limit : static_cast<std::uint64_t>(size_limit);
  writer.set_wal_hook(
      [this, &writer](const char* schema, int frames) { committed(writer, schema, frames); });
}

void Checkpointer::committed(Session& writer, const char* schema, int frames) {
  if (std::strcmp(schema, "main") != 0) {
    if (interval_ > 0 && frames >= interval_) checkpoint(writer, schema, SQLITE_CHECKPOINT_PASSIVE);
    // One that a closure has attached is closed with its connection.
    const std::uint64_t bytes = static_cast<std::uint64_t>(frames) * frame_size_;
    if (external_) warn_of_growth(schema, bytes);
    if (interval_ > 0 && bytes > limit && !writer.must_replace()) {
      attached_.schema = schema;
      attached_.bytes = bytes;
    } else if (attached_.schema == schema) {
      attached_ = {};
    }
    return;
  }
  if (frames <= std::exchange(frames_, frames)) {  // the WAL has started over
    next_checkpoint_ = interval_;
    next_restart_ = limit;
  }
  wal_bytes_.store(static_cast<std::uint64_t>(frames) * frame_size_, std::memory_order_relaxed);
  if (interval_ <= 0) {
    postpone();  // the option or on_connect has turned checkpoints off
    if (external_) warn_of_growth(schema, wal_bytes_);
  } else if (frames >= next_checkpoint_) {
    checkpoint(writer, schema, SQLITE_CHECKPOINT_PASSIVE);
    // If readers held it back, SQLite would try again at every commit, at two syncs a time.
    next_checkpoint_ = frames + interval_;
  }
}

void Checkpointer::warn_of_growth(const char* schema, std::uint64_t bytes) {
  if (bytes <= limit) {
    if (!doublings_.empty()) doublings_.erase(schema);
    return;
  }
  const std::uint64_t doubling = std::bit_ceil(bytes);
  if (std::exchange(doublings_[schema], doubling) >= doubling) return;
  log_.warn(
      "the WAL{} has grown to {} MiB, and only an external tool checkpoints it: check that the "
      "tool is running, and that no long read holds it back",
      std::strcmp(schema, "main") == 0 ? "" : fmt::format(" of {}", schema), bytes >> 20);
}

int Checkpointer::checkpoint(Session& writer, const char* schema, int mode, int* copied) {
  writer.transaction().release_read_lock();
  const int code = sqlite3_wal_checkpoint_v2(writer.handle(), schema, mode, nullptr, copied);
  if (is_sync_failure(code)) {
    fault_.record(sqlite_error(
        code, fmt::format("a checkpoint of {} failed: {}",
                          sqlite3_db_filename(writer.handle(), schema), sqlite3_errstr(code))));
  }
  return code;
}

void Checkpointer::measure_file() noexcept {
  if (interval_ <= 0) return;
  std::error_code missing;
  const std::uint64_t size = std::filesystem::file_size(file_, missing);
  if (!missing && size > std::max(kept_size_, wal_bytes_.load())) wal_bytes_ = size;
}

void Checkpointer::postpone() noexcept {
  next_restart_ = std::max(next_restart_, 2 * wal_bytes_);
  attached_.next_restart = std::max(limit, 2 * attached_.bytes);
}

bool Checkpointer::is_worth_a_pause(Session& writer) {
  if (!blocked_from_outside_ || truncate_ || wal_bytes_ <= next_restart_) return true;
  // The pool's own reads are short, and hold back only the last frames.
  int copied = 0;
  checkpoint(writer, "main", SQLITE_CHECKPOINT_PASSIVE, &copied);
  return copied >= frames_ - (frames_ / 10);
}

void Checkpointer::give_up_restart(bool blocked_from_outside) {
  postpone();
  // A long read of the pool's own does not show that the other reader has left.
  blocked_from_outside_ |= blocked_from_outside;
  std::string_view cause = "a long read or a backup prevents a checkpoint from resetting it";
  if (blocked_from_outside) {
    constexpr std::string_view suffix = "-wal";
    const std::string& wal = file_.native();
    cause =
        is_used_by_litestream(wal.substr(0, wal.size() - suffix.size()))
            ? "Litestream keeps a read transaction open: set the option checkpoints to External"
            : "a long read in another process or pool prevents a checkpoint from "
              "resetting it. If that is a replication tool, set the option checkpoints to External";
  }
  log_.warn("the WAL has grown to {} MiB, because {}", largest() >> 20, cause);
}

void Checkpointer::restart(Session& writer, Duration wait, Duration busy_timeout) {
  // Long enough for a kept snapshot to be released.
  constexpr Duration shortest_wait = std::chrono::milliseconds(5);
  wait = blocked_from_outside_ ? shortest_wait : std::max(wait, shortest_wait);
  const auto restart = [&](const char* schema) {
    return checkpoint(writer, schema, SQLITE_CHECKPOINT_RESTART) == SQLITE_OK;
  };
  writer.set_busy_timeout(wait);
  if (std::exchange(truncate_, false)) {
    writes_since_blocked_ = truncate(writer) ? std::nullopt : std::optional<std::uint64_t>(0);
  } else {
    if (wal_bytes_ > next_restart_ && restart("main")) started_over();
    if (attached_.bytes > attached_.next_restart && restart(attached_.schema.c_str()))
      attached_ = {};
  }
  writer.set_busy_timeout(busy_timeout);
}

void Checkpointer::retry_truncation(Session& writer, Duration busy_timeout) {
  constexpr std::uint64_t longest_gap = 1024;
  if (!writes_since_blocked_) return;
  const std::uint64_t writes = ++*writes_since_blocked_;
  if (!std::has_single_bit(writes) && writes % longest_gap != 0) return;
  writer.set_busy_timeout(Duration::zero());
  if (truncate(writer)) writes_since_blocked_.reset();
  writer.set_busy_timeout(busy_timeout);
}

bool Checkpointer::truncate(Session& writer) {
  // Without a schema it covers the attached databases too, and VACUUM may have run on any.
  if (checkpoint(writer, nullptr, SQLITE_CHECKPOINT_TRUNCATE) != SQLITE_OK) return false;
  started_over();
  attached_ = {};
  return true;
}

void Checkpointer::started_over() noexcept {
  blocked_from_outside_ = false;
  wal_bytes_ = 0;
  frames_ = 0;
  next_checkpoint_ = interval_;
  next_restart_ = limit;
}

void Checkpointer::empty(Session& writer) {
  // A blocked checkpoint says so in its row, not as an error.
  const auto [blocked, frames, moved] =
      writer.sql().query_one<std::tuple<bool, int, int>>("PRAGMA main.wal_checkpoint(TRUNCATE)");
  if (blocked || moved < frames) {
    throw SqlError(
        sqlite_error(SQLITE_BUSY, fmt::format("{} is in use elsewhere: its checkpoint was blocked",
                                              sqlite3_db_filename(writer.handle(), "main"))));
  }
}

}  // namespace copool::detail
