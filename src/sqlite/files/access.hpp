#pragma once

#include "core/log.hpp"

#include <sys/types.h>

#include <filesystem>
#include <map>
#include <optional>
#include <string>

namespace copool::detail {

/// Who may use a file: its owner, group, mode, ACL and security label.
class FileAccess {
 public:
  /// Nothing if there is no such file.
  static std::optional<FileAccess> of(const std::filesystem::path& file);

  /// Gives the same people the same access to `file`, which this process has just made. Only root
  /// can give a file away, so an owner or a group that cannot be kept gets an ACL entry instead.
  /// If even that fails, nobody gains access, and the loss is logged for the name `shown_as`.
  void apply_to(const std::filesystem::path& file, const std::filesystem::path& shown_as,
                const Log& log) const;

 private:
  uid_t owner_ = 0;
  gid_t group_ = 0;
  mode_t mode_ = 0;
  /// The POSIX ACL, as the kernel stores it. Empty if there is none.
  std::string acl_;
  /// Other extended attributes that decide access.
  std::map<std::string, std::string> labels_;
};

}  // namespace copool::detail
