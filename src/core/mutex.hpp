#pragma once

#include <mutex>

#ifdef __clang__
#define COPOOL_ANNOTATE(x) __attribute__((x))
#else
#define COPOOL_ANNOTATE(x)
#endif

#define COPOOL_CAPABILITY COPOOL_ANNOTATE(capability("mutex"))
#define COPOOL_SCOPED_LOCK COPOOL_ANNOTATE(scoped_lockable)
#define GUARDED_BY(m) COPOOL_ANNOTATE(guarded_by(m))
#define REQUIRES(m) COPOOL_ANNOTATE(requires_capability(m))
#define ACQUIRES(...) COPOOL_ANNOTATE(acquire_capability(__VA_ARGS__))
#define RELEASES(...) COPOOL_ANNOTATE(release_capability(__VA_ARGS__))

namespace copool::detail {

/// Keeps data that different threads write on different cache lines.
inline constexpr std::size_t cache_line = 64;

/// One beat of a spin loop.
inline void relax() noexcept {
#if defined(__x86_64__) || defined(__i386__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("yield");
#endif
}

/// A mutex for sections far shorter than a sleep and a wake-up, so it spins a little first.
class COPOOL_CAPABILITY Mutex {
 public:
  void lock() ACQUIRES() {
    for (int spin = 0; spin < 100; ++spin) {
      if (mutex_.try_lock()) return;
      relax();
    }
    mutex_.lock();
  }
  void unlock() RELEASES() { mutex_.unlock(); }

 private:
  std::mutex mutex_;
};

class COPOOL_SCOPED_LOCK Lock {
 public:
  explicit Lock(Mutex& mutex) ACQUIRES(mutex) : mutex_(mutex) { mutex_.lock(); }
  Lock(const Lock&) = delete;
  Lock& operator=(const Lock&) = delete;
  ~Lock() RELEASES() { mutex_.unlock(); }

 private:
  Mutex& mutex_;
};

}  // namespace copool::detail
