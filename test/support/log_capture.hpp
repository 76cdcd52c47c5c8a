#pragma once

#include <memory>
#include <string>

namespace spdlog {
class logger;
}

namespace copool::test {

/// A logger that keeps what it is told.
class LogCapture {
 public:
  LogCapture();

  const std::shared_ptr<spdlog::logger>& logger() const { return logger_; }
  std::string text() const;

 private:
  class Sink;
  std::shared_ptr<Sink> sink_;
  std::shared_ptr<spdlog::logger> logger_;
};

}  // namespace copool::test
