#include "sqlite/connection/wal_index_header.hpp"

namespace copool::detail {

bool WalIndexHeader::map(sqlite3_file& file) noexcept {
  constexpr int region_size = 32768;
  volatile void* region = nullptr;
  if (file.pMethods->iVersion < 2 || file.pMethods->xShmMap == nullptr ||
      file.pMethods->xShmMap(&file, 0, region_size, /*extend=*/0, &region) != SQLITE_OK) {
    return false;
  }
  file_ = &file;
  shared_ = static_cast<const volatile std::uint64_t*>(region);
  return shared_ != nullptr;
}

// A read may overlap a commit's write. It then matches no header, and the snapshot is renewed.
__attribute__((no_sanitize("thread"))) WalIndexHeader::Header WalIndexHeader::read(
    std::size_t copy) const noexcept {
  Header header;
  for (std::size_t i = 0; i < header.size(); ++i) {
    header[i] = shared_[(copy * header.size()) + i];
  }
  return header;
}

bool WalIndexHeader::remember() noexcept {
  remembered_ = read(0);
  // The second copy, and SQLite's own look at the header, must be read after that.
  file_->pMethods->xShmBarrier(file_);
  return remembered_ == read(1);
}

}  // namespace copool::detail
