// Makes the monotonic clock of this program run a hundred times slower. Under Valgrind a read is
// about that much slower, so the pool would find it too slow to run on its caller's thread.

#include <sys/syscall.h>
#include <unistd.h>

#include <cstdint>
#include <ctime>

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's names are reserved
extern "C" int clock_gettime(clockid_t clock, timespec* time) noexcept {
  if (syscall(SYS_clock_gettime, clock, time) != 0) return -1;
  if (clock == CLOCK_MONOTONIC) {
    constexpr std::int64_t second = 1'000'000'000;
    const std::int64_t slowed = (time->tv_sec * second + time->tv_nsec) / 100;
    *time = {.tv_sec = slowed / second, .tv_nsec = slowed % second};
  }
  return 0;
}
