#pragma once

// Counts every heap allocation in the process, by standing in for glibc's allocator. Replacing
// operator new would miss Asio, which calls aligned_alloc. For one translation unit only.

#include <malloc.h>
#include <sqlite3.h>

#include <atomic>
#include <cerrno>
#include <cstdint>
#include <cstdlib>

namespace bench::heap {

inline std::atomic<bool> counting = false;
inline std::atomic<std::int64_t> by_all = 0;
inline std::atomic<std::int64_t> by_sqlite = 0;  ///< A part of `by_all`.

inline void count(std::atomic<std::int64_t>& counter) {
  if (counting.load(std::memory_order_relaxed)) ++counter;
}

/// Must come before any other use of SQLite.
inline void start_counting() {
  static sqlite3_mem_methods real;
  sqlite3_config(SQLITE_CONFIG_GETMALLOC, &real);
  sqlite3_mem_methods counted = real;
  counted.xMalloc = [](int size) {
    count(by_sqlite);
    return real.xMalloc(size);
  };
  counted.xRealloc = [](void* block, int size) {
    count(by_sqlite);
    return real.xRealloc(block, size);
  };
  sqlite3_config(SQLITE_CONFIG_MALLOC, &counted);
  counting = true;
}

/// With the allocator's own overhead.
inline double bytes_in_use() {
  const struct mallinfo2 info = mallinfo2();
  return static_cast<double>(info.uordblks + info.hblkhd);
}

// NOLINTBEGIN(misc-definitions-in-headers): the linker must see these, so they cannot be inline.
extern "C" {

void* glibc_malloc(std::size_t) asm("__libc_malloc");
void* glibc_calloc(std::size_t, std::size_t) asm("__libc_calloc");
void* glibc_realloc(void*, std::size_t) asm("__libc_realloc");
void* glibc_memalign(std::size_t, std::size_t) asm("__libc_memalign");

void* malloc(std::size_t size) noexcept {
  count(by_all);
  return glibc_malloc(size);
}

void* calloc(std::size_t nmemb, std::size_t size) noexcept {
  count(by_all);
  return glibc_calloc(nmemb, size);
}

void* realloc(void* ptr, std::size_t size) noexcept {
  count(by_all);
  return glibc_realloc(ptr, size);
}

void* aligned_alloc(std::size_t alignment, std::size_t size) noexcept {
  count(by_all);
  return glibc_memalign(alignment, size);
}

int posix_memalign(void** memptr, std::size_t alignment, std::size_t size) noexcept {
  *memptr = aligned_alloc(alignment, size);
  return *memptr == nullptr ? ENOMEM : 0;
}
}
// NOLINTEND(misc-definitions-in-headers)

}  // namespace bench::heap
