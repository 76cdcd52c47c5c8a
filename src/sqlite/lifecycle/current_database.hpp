#pragma once

#include "sqlite/files/staged_file.hpp"
#include "sqlite/lifecycle/copy.hpp"
#include "sqlite/storage/database.hpp"

namespace copool::detail {

/// Which database a pool has. All of it blocks, and only a `LifecycleOp` may alter it.
class CurrentDatabase {
 public:
  explicit CurrentDatabase(PoolContext& context) : context_(context) {}

  /// Null if the pool is closed, or its file was too damaged to open.
  Database* database() const noexcept { return database_.get(); }
  /// Empty if the pool is closed.
  const fs::path& path() const noexcept { return path_; }
  bool in_memory() const { return path_ == Database::memory_name; }
  /// Why the file at `path` did not open, if it is damaged.
  const std::optional<DbError>& damage() const noexcept { return damage_; }
  /// Who may use the file or, if it has been deleted, who could when it was opened.
  std::optional<FileAccess> access() const;

  /// Whether a reset or a restore is to write into the file, and not rename another over it.
  bool replaces_in_place() const;

  /// Opens `path` in place of the database that is open, if any.
  void move_to(const fs::path& path, StopFlag& stop);
  /// Makes `staged` the database. `corrupt`: the old one is kept aside.
  void replace_with(std::unique_ptr<StagedFile> staged, bool corrupt,
                    const OperationContext& operation);
  void close() noexcept;

 private:
  void open(const fs::path& path, const StopFlag& stop);
  void adopt(std::unique_ptr<Database> database);
  void replace_by_rename(std::unique_ptr<StagedFile> staged, bool corrupt,
                         const OperationContext& operation);
  /// False if the file is too damaged for that.
  bool replace_in_place(const StagedFile& staged, const OperationContext& operation);
  /// Gets everything into the main file. Throws `Busy` if a transaction is open elsewhere.
  void quiesce(const StopFlag& stop);
  /// Throws `Busy` if another connection has a lock on the file, even one that cannot be read.
  void check_unlocked() const;
  void clear_old_file(bool corrupt, const OperationContext& operation);
  void quarantine(const fs::path& file);

  PoolContext& context_;
  std::unique_ptr<Database> database_;
  fs::path path_;
  std::optional<FileAccess> access_at_open_;
  std::optional<DbError> damage_;
};

}  // namespace copool::detail
