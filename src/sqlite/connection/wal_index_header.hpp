#pragma once

#include <sqlite3.h>

#include <array>
#include <cstdint>

namespace copool::detail {

/// Tells whether any process has committed to a WAL database since a read transaction began,
/// without a lock or a system call. Every commit changes the header of the WAL index, which is in
/// shared memory. Its format is at https://sqlite.org/walformat.html.
class WalIndexHeader {
 public:
  /// `file` must have been read in WAL mode, and stay open. False if it has no such memory.
  bool map(sqlite3_file& file) noexcept;

  /// Call before the transaction begins. False if a writer is changing the header, in which case
  /// SQLite might sleep until it has finished.
  bool remember() noexcept;
  bool is_unchanged() const noexcept { return read(0) == remembered_; }

 private:
  using Header = std::array<std::uint64_t, 6>;

  /// There are two copies. A commit writes the second, and then the first.
  Header read(std::size_t copy) const noexcept;

  sqlite3_file* file_ = nullptr;
  const volatile std::uint64_t* shared_ = nullptr;
  Header remembered_{};
};

}  // namespace copool::detail
