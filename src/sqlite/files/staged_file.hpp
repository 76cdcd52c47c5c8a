#pragma once

#include "sqlite/files/access.hpp"
#include "sqlite/files/files.hpp"

#include <copool/core/error.hpp>

namespace copool::detail {

/// A database file that is built in a private folder beside its target, and then renamed into
/// place. After a crash the target is the old file or the new one, whole. Failures throw
/// `SqlError`.
///
/// Write to `path()`, then call `finish`, and then `rename_to`.
class StagedFile {
 public:
  /// `folder` must be on the target's file system.
  explicit StagedFile(const fs::path& folder) : scratch_(folder) {}

  fs::path path() const { return scratch_.file(); }

  /// Applies `access`, if there is any, and syncs the file. Warnings call the file `shown_as`.
  void finish(const std::optional<FileAccess>& access, const fs::path& shown_as, const Log& log);
  /// Replaces `target` atomically and durably.
  void rename_to(const fs::path& target);

  /// Whether the target has been replaced, even if `rename_to` then failed.
  bool renamed() const noexcept { return stage_ == Stage::Renamed; }
  /// Adds `outcome_unknown()` to `error` if the target has been replaced.
  DbError with_outcome(const DbError& error) const {
    return renamed() ? error.with_outcome_unknown() : error;
  }

 private:
  enum class Stage : std::uint8_t { Writing, Synced, Renamed };

  files::Scratch scratch_;
  Stage stage_ = Stage::Writing;
};

}  // namespace copool::detail
