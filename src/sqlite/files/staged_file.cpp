#include "sqlite/files/staged_file.hpp"

#include <cassert>

namespace copool::detail {

void StagedFile::finish(const std::optional<FileAccess>& access, const fs::path& shown_as,
                        const Log& log) {
  assert(stage_ == Stage::Writing);
  if (access) access->apply_to(path(), shown_as, log);
  files::sync(path());
  stage_ = Stage::Synced;
}

void StagedFile::rename_to(const fs::path& target) {
  assert(stage_ == Stage::Synced);
  // The removal of the old file's WAL or journal must reach the disk before the new file does.
  files::sync(target.parent_path());
  files::rename(path(), target);
  stage_ = Stage::Renamed;
  files::sync(target.parent_path());
}

}  // namespace copool::detail
