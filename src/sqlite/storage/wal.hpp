#pragma once

#include "sqlite/connection/session.hpp"
#include "sqlite/storage/pool_context.hpp"

#include <atomic>
#include <cstdint>
#include <map>
#include <mutex>

namespace copool::detail {

/// Remembers a failed sync. The kernel may have dropped the pages that it could not write, and a
/// later sync would then succeed without them, so no later write can be trusted. Thread-safe.
class SyncFault {
 public:
  explicit SyncFault(const Log& log) : log_(log) {}

  void record(const DbError& cause);
  /// Throws if a sync has failed.
  void check() const;

 private:
  const Log& log_;
  mutable std::mutex mutex_;
  std::optional<DbError> cause_;
  std::atomic<bool> happened_ = false;
};

/// Whether a sync through one connection is known to cover what another has written.
bool vfs_shares_syncs(Session& session);

/// Syncs the WAL through `session`, which has read from the database.
Result<void> sync_wal(Session& session);

/// Whether Litestream keeps its state beside the database `file`.
bool is_used_by_litestream(const std::filesystem::path& file);

/// Keeps the WAL short. Every checkpoint runs on the writer, as SQLite's automatic ones do. With
/// `Checkpoints::External` it only watches the WAL's size.
class Checkpointer {
 public:
  /// Past this size, new reads pause so that the WAL can start over.
  static constexpr std::uint64_t limit = std::uint64_t{64} << 20;

  Checkpointer(SyncFault& fault, PoolContext& context)
      : fault_(fault),
        log_(context.log),
        wal_bytes_(context.wal_bytes),
        external_(context.options.checkpoints == Checkpoints::External) {}

  /// Takes over the writer's automatic checkpoints, at the interval that it has.
  void attach(Session& writer);

  /// Whether readers have kept the WAL from starting over for too long.
  bool too_large() const noexcept {
    return wal_bytes_ > next_restart_ || attached_.bytes > attached_.next_restart;
  }
  /// The size of the larger WAL, of the main database or an attached one.
  std::uint64_t largest() const noexcept { return std::max(wal_bytes_.load(), attached_.bytes); }
  /// Whether `restart` is needed.
  bool overdue() const noexcept { return too_large() || truncate_; }
  /// After VACUUM, the WAL holds a copy of the whole database. The next restart frees that space.
  void request_truncation() noexcept { truncate_ = interval_ > 0; }
  /// Takes the size of the WAL from its file, for commits that the hook did not see.
  void measure_file() noexcept;
  /// Checkpoints everything, waiting up to `wait` for readers to leave the WAL.
  void restart(Session& writer, Duration wait, Duration busy_timeout);
  /// False if another process blocked the last restart, and still holds an old snapshot.
  bool is_worth_a_pause(Session& writer);
  /// Logs why the WAL is too large, and puts off the next `too_large`.
  void give_up_restart(bool blocked_from_outside);
  /// Call after each write. If a reader kept the space from being freed, it tries again now and
  /// then, without waiting.
  void retry_truncation(Session& writer, Duration busy_timeout);

  /// Moves the whole WAL into the database and empties it. Throws `Busy` if that is blocked.
  static void empty(Session& writer);

 private:
  void committed(Session& writer, const char* schema, int frames);
  void postpone() noexcept;
  /// Logs each time that a WAL passes `limit` or a doubling of it.
  void warn_of_growth(const char* schema, std::uint64_t bytes);
  /// `copied` gets how many of the WAL's frames are now in the database.
  int checkpoint(Session& writer, const char* schema, int mode, int* copied = nullptr);
  bool truncate(Session& writer);
  void started_over() noexcept;

  SyncFault& fault_;
  const Log& log_;
  std::atomic<std::uint64_t>& wal_bytes_;
  const bool external_;
  /// With external checkpoints: by schema, the size of each WAL that is over the limit, rounded up
  /// to a power of two.
  std::map<std::string, std::uint64_t> doublings_;
  /// A reader that is not the pool's has blocked a restart, and none has worked since.
  bool blocked_from_outside_ = false;
  std::uint64_t next_restart_ = limit;
  /// The attached database whose WAL was last seen to be over the limit.
  struct {
    std::string schema;
    std::uint64_t bytes = 0;
    std::uint64_t next_restart = limit;
  } attached_;
  bool truncate_ = false;
  /// How many writes there have been since a truncation failed, if one is still needed.
  std::optional<std::uint64_t> writes_since_blocked_;
  std::filesystem::path file_;
  /// SQLite cuts the file down to this size when the WAL starts over.
  std::uint64_t kept_size_ = 0;
  std::uint64_t frame_size_ = 0;
  int interval_ = 0;
  int frames_ = 0;
  int next_checkpoint_ = 0;
};

}  // namespace copool::detail
