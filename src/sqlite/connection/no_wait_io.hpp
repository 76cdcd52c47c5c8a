#pragma once

#include <sqlite3.h>

namespace copool::detail {

/// While one exists, SQLite's unix VFS cannot make this thread wait. A read fails unless the
/// operating system has the data in its cache, no file can be opened, and a sleep returns at once.
///
/// It rests on hooks in that VFS, which are process-wide and do nothing on other threads.
class NoWaitIo {
 public:
  /// Reads after the first `most_reads` fail too.
  explicit NoWaitIo(int most_reads) noexcept;
  NoWaitIo(const NoWaitIo&) = delete;
  NoWaitIo& operator=(const NoWaitIo&) = delete;
  ~NoWaitIo();

  /// Installs the hooks if need be, and returns whether they see reads of `file`.
  static bool works_on(sqlite3_file& file);
};

}  // namespace copool::detail
