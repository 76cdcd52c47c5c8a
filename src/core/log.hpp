#pragma once

#include "core/mutex.hpp"

#include <spdlog/fmt/fmt.h>

#include <memory>
#include <source_location>
#include <string>

namespace spdlog {
class logger;
}

namespace copool::detail {

/// A pool's log, in which each line carries its name. Thread-safe. A healthy pool logs nothing.
class Log {
 public:
  /// Without a logger, spdlog's default one at the time of each line is used.
  Log(std::shared_ptr<spdlog::logger> logger, std::string name);

  std::string name() const;
  void rename(std::string name);
  /// For the owner's `ForkHandler`.
  Mutex& mutex() const noexcept { return mutex_; }

  template <class... Args>
  void warn(fmt::format_string<Args...> format, Args&&... args) const {
    write(false, fmt::format(format, std::forward<Args>(args)...));
  }
  template <class... Args>
  void error(fmt::format_string<Args...> format, Args&&... args) const {
    write(true, fmt::format(format, std::forward<Args>(args)...));
  }

 private:
  void write(bool is_error, std::string_view text) const;

  const std::shared_ptr<spdlog::logger> logger_;
  mutable Mutex mutex_;
  std::string name_ GUARDED_BY(mutex_);
};

/// "file:line".
std::string describe(const std::source_location& where);

}  // namespace copool::detail
