#pragma once

#include "core/mutex.hpp"
#include "sqlite/files/files.hpp"
#include "sqlite/schedule/worker_status.hpp"
#include "sqlite/storage/pool_context.hpp"
#include "sqlite/storage/wal.hpp"

#include <map>

namespace copool::detail {

/// One open database: its journal mode, and a connection for each worker, opened when first needed.
/// All of it blocks. Each worker's connection is for that worker's thread alone.
class Database {
 public:
  static constexpr std::string_view memory_name = ":memory:";

  /// Opens the writer, recovers, sets the journal mode and migrates. `fill` runs before all that
  /// on a database in memory.
  Database(PoolContext& context, const fs::path& path, const StopFlag& stop,
           const std::function<void(Session&)>& fill = nullptr);
  Database(const Database&) = delete;
  Database& operator=(const Database&) = delete;
  /// Closes the writer last, so that it moves the WAL into the file.
  ~Database();

  /// The file's real path, or `memory_name`.
  const fs::path& path() const noexcept { return path_; }
  JournalMode mode() const noexcept { return mode_; }
  /// Zero outside WAL mode, where it can change.
  int page_size() const noexcept { return page_size_; }
  /// Whether any connection has a file open. Only while no call runs.
  bool has_files() const noexcept;
  /// What a read does beside a write, outside WAL mode.
  ReadGate read_gate() const noexcept;
  /// Whether the path no longer leads to the file that is open.
  bool moved() const noexcept { return identity_ && files::identify(path_) != identity_; }

  /// The worker's connection, whose statements end when `stop` is requested.
  Session& session(WorkerId worker, const StopFlag* stop);
  /// The worker's connection if it has one.
  Session* existing(WorkerId worker) const noexcept { return slots_[worker].session.get(); }
  /// How to open one more connection.
  OpenParameters target(int flags) const;
  /// A read-only connection that belongs to no worker. It must be closed before the database is.
  std::unique_ptr<Session> connect_reader(const StopFlag* stop);
  void discard(WorkerId worker) noexcept;
  /// False if the worker's connection is to be replaced before its next transaction.
  bool is_current(WorkerId worker) const noexcept {
    return slots_[worker].generation == generation_;
  }
  /// Makes each reader connect again before its next transaction.
  void renew_readers() noexcept { ++generation_; }
  /// Stops the statement that the worker is running. Any thread may call it.
  void interrupt(WorkerId worker) noexcept;

  /// Throws if a commit could not be relied on.
  void check_writable() const;
  bool durable() const noexcept { return context_.options.durability == Durability::Full; }
  /// Whether a commit is durable only after `sync`.
  bool shares_sync() const noexcept { return shares_sync_; }
  /// Makes every earlier commit durable. One thread at a time may call it.
  Result<void> sync();
  CommitNotifier& notifier() const noexcept { return *context_.notifier; }
  SyncFault& sync_fault() noexcept { return sync_fault_; }
  Checkpointer& checkpointer() noexcept { return checkpointer_; }

 private:
  struct Slot {
    std::unique_ptr<Session> session;
    std::uint64_t generation = 0;
  };

  void open_file(const StopFlag& stop);
  void open_memory(const StopFlag& stop, const std::function<void(Session&)>& fill);
  /// Warns of a file that is mounted without its folder or, under `strict`, refuses it.
  void report_mount(const fs::path& file, bool wal) const;
  int flags_for(Role role) const noexcept;
  std::unique_ptr<Session> connect(Role role, const StopFlag* stop);
  void check_same_attached_files(const Session& session) const;
  void finish_writer(Session& writer);
  void undo_torn_write(const StopFlag* stop);
  void install(WorkerId worker, std::unique_ptr<Session> session);
  MetricsRecorder& recorder(WorkerId worker);
  void close() noexcept;

  PoolContext& context_;
  fs::path path_;
  /// The name that SQLite knows a database in memory by.
  std::string memory_id_;
  std::optional<files::Identity> identity_;
  JournalMode mode_ = JournalMode::Unknown;
  int page_size_ = 0;
  bool mounted_alone_ = false;
  bool shares_sync_ = false;
  /// The current folder at the open, and the files that on_connect attached then, by schema.
  const fs::path opened_in_;
  std::map<std::string, std::string> attached_files_;
  SyncFault sync_fault_;
  Checkpointer checkpointer_;

  /// A connection that no worker has. It syncs the WAL, or keeps a database in memory alive.
  std::unique_ptr<Session> spare_connection_;
  std::mutex recovery_mutex_;
  /// Held to change a slot, and to reach into another thread's.
  Mutex slots_mutex_;
  std::vector<Slot> slots_;
  std::atomic<std::uint64_t> generation_ = 0;
};

}  // namespace copool::detail
