#pragma once

#include "sqlite/files/files.hpp"

#include <copool/core/error.hpp>

namespace copool::detail {

// A child process inherits SQLite's record of the locks on each open file, but not the locks. Any
// connection to such a file there, even a new one, can lose commits and damage the file.

/// Lists the files of one connection as open in this process, until it is destroyed.
class OpenFiles {
 public:
  OpenFiles() = default;
  OpenFiles(const OpenFiles&) = delete;
  OpenFiles& operator=(const OpenFiles&) = delete;
  ~OpenFiles();

  void add(const fs::path& file);
  bool empty() const noexcept { return files_.empty(); }

 private:
  std::vector<files::Identity> files_;
};

/// Call on the user's thread, before any other thread uses SQLite: a fork in the middle of this
/// set-up would leave the child waiting for it for ever.
void prepare_sqlite_for_fork();

/// The error for a child process that uses `file`.
DbError open_at_fork(const fs::path& file);

/// Throws that error if `file`, under any name, was open when this process was forked.
void refuse_if_open_at_fork(const fs::path& file);

}  // namespace copool::detail
