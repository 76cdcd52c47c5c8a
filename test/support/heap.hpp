#pragma once

#include <malloc.h>

#include <cstddef>

// NOLINTNEXTLINE(bugprone-reserved-identifier): the sanitizers define it
extern "C" [[gnu::weak]] std::size_t __sanitizer_get_current_allocated_bytes();

namespace copool::test {

inline double heap_megabytes() {
  if (__sanitizer_get_current_allocated_bytes != nullptr) {
    return static_cast<double>(__sanitizer_get_current_allocated_bytes()) / 1e6;
  }
  const auto heap = ::mallinfo2();
  return static_cast<double>(heap.uordblks + heap.hblkhd) / 1e6;
}

}  // namespace copool::test
