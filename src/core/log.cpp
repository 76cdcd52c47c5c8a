#include "core/log.hpp"

#include <spdlog/spdlog.h>

namespace copool::detail {

std::string Log::name() const {
  const Lock lock(mutex_);
  return name_;
}

void Log::rename(std::string name) {
  const Lock lock(mutex_);
  name_ = std::move(name);
}

void Log::write(bool is_error, std::string_view text) const {
  if (const auto logger = logger_ ? logger_ : spdlog::default_logger()) {
    logger->log(is_error ? spdlog::level::err : spdlog::level::warn, "copool {}: {}", name(), text);
  }
}

std::string describe(const std::source_location& where) {
  return fmt::format("{}:{}", where.file_name(), where.line());
}

}  // namespace copool::detail
