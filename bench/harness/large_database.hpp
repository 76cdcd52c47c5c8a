#pragma once

#include "harness/options.hpp"
#include "sqlite.hpp"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <system_error>
#include <thread>

namespace bench {

/// A database that is only read, and control over whether the operating system caches it.
class LargeDatabase {
 public:
  LargeDatabase(std::string file, int items) : file_(std::move(file)) {
    Sqlite(file_, "PRAGMA journal_mode = OFF")
        .run(fmt::format(schema_sql, items) + "; PRAGMA journal_mode = WAL");
    bytes_ = fs::file_size(file_);
    descriptor_ = open(file_.c_str(), O_RDONLY | O_CLOEXEC);
    if (descriptor_ < 0) throw std::system_error(errno, std::system_category(), file_);
  }
  LargeDatabase(const LargeDatabase&) = delete;
  LargeDatabase& operator=(const LargeDatabase&) = delete;
  ~LargeDatabase() { close(descriptor_); }

  const std::string& file() const { return file_; }
  double megabytes() const { return static_cast<double>(bytes_) / 1e6; }

  /// False on a file system that lives in memory, where a "cold" figure would be a cached one.
  bool can_be_cold() const {
    fdatasync(descriptor_);  // a dirty page cannot be dropped
    evict();
    return cached_fraction() < 0.1;
  }

  /// Brings the whole file into the operating system's cache.
  void warm() const {
    if (cached_fraction() >= 1) return;
    std::vector<char> buffer(std::size_t{1} << 20);
    for (std::size_t offset = 0; offset < bytes_; offset += buffer.size()) {
      if (pread(descriptor_, buffer.data(), buffer.size(), static_cast<off_t>(offset)) < 0) {
        throw std::system_error(errno, std::system_category(), file_);
      }
    }
  }

  /// Drops the file from that cache now, and again and again while the result lives, since the
  /// reads that are measured would soon warm it.
  std::jthread keep_cold() const {
    evict();
    return std::jthread([this](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        std::this_thread::sleep_for(std::chrono::milliseconds(50));
        evict();
      }
    });
  }

 private:
  void evict() const { posix_fadvise(descriptor_, 0, 0, POSIX_FADV_DONTNEED); }

  double cached_fraction() const {
    const auto page = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
    std::vector<unsigned char> pages((bytes_ + page - 1) / page);
    void* const mapped = mmap(nullptr, bytes_, PROT_READ, MAP_SHARED, descriptor_, 0);
    if (mapped == MAP_FAILED) throw std::system_error(errno, std::system_category(), file_);
    const int status = mincore(mapped, bytes_, pages.data());
    munmap(mapped, bytes_);
    if (status != 0) fail("cannot tell how much of {} is cached", file_);
    const auto cached = std::ranges::count_if(pages, [](int flags) { return (flags & 1) != 0; });
    return static_cast<double>(cached) / static_cast<double>(pages.size());
  }

  std::string file_;
  std::size_t bytes_ = 0;
  int descriptor_ = -1;
};

}  // namespace bench
