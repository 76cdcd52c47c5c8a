#include "core/log.hpp"

#include "core/thread/fork.hpp"

#include <spdlog/spdlog.h>

namespace copool::detail {
namespace {

/// Holds off a fork while it exists, since the child would find the logger locked permanently.
class LogInUse {
 public:
  LogInUse() {
    const Lock lock(users().mutex);
    ++users().count;
  }
  LogInUse(const LogInUse&) = delete;
  LogInUse& operator=(const LogInUse&) = delete;
  ~LogInUse() { --users().count; }

 private:
  struct Users {
    Mutex mutex;
    std::atomic<int> count = 0;
    ForkHandler at_fork{[this] { count = 0; }, {{mutex, [this] { return count == 0; }}}};
  };
  static Users& users() {
    static Users& instance = *new Users;
    return instance;
  }
};

}  // namespace

Log::Log(std::shared_ptr<spdlog::logger> logger, std::string name)
    : logger_(std::move(logger)), name_(std::move(name)) {
  // Its first use sets it up, which must not be left to a thread that a fork could interrupt.
  const LogInUse first_use;
}

std::string Log::name() const {
  const Lock lock(mutex_);
  return name_;
}

void Log::rename(std::string name) {
  const Lock lock(mutex_);
  name_ = std::move(name);
}

void Log::write(bool is_error, std::string_view text) const {
  const LogInUse in_use;
  if (const auto logger = logger_ ? logger_ : spdlog::default_logger()) {
    logger->log(is_error ? spdlog::level::err : spdlog::level::warn, "copool {}: {}", name(), text);
  }
}

std::string describe(const std::source_location& where) {
  return fmt::format("{}:{}", where.file_name(), where.line());
}

}  // namespace copool::detail
