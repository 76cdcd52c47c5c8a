#include "core/async/clock.hpp"

#include <spdlog/fmt/fmt.h>

#include <boost/asio/steady_timer.hpp>

namespace copool::detail {
namespace {

class SteadyAlarm final : public Alarm {
 public:
  SteadyAlarm(const boost::asio::any_io_executor& executor, std::function<void()> fire)
      : timer_(executor), fire_(std::move(fire)) {}

 private:
  void arm(TimePoint deadline) override {
    timer_.expires_at(deadline);
    if (deadline == never) return;
    timer_.async_wait([fire = fire_](boost::system::error_code cancelled) {
      if (!cancelled) fire();
    });
  }

  boost::asio::steady_timer timer_;
  std::function<void()> fire_;
};

class SteadyClock final : public Clock {
 public:
  TimePoint now() const noexcept override { return std::chrono::steady_clock::now(); }

  std::unique_ptr<Alarm> make_alarm(const boost::asio::any_io_executor& executor,
                                    std::function<void()> fire) override {
    return std::make_unique<SteadyAlarm>(executor, std::move(fire));
  }
};

}  // namespace

std::shared_ptr<Clock> make_steady_clock() { return std::make_shared<SteadyClock>(); }

std::string describe(Duration duration) {
  const double seconds = std::chrono::duration<double>(duration).count();
  return std::abs(seconds) < 1 ? fmt::format("{:.4g} ms", seconds * 1000)
                               : fmt::format("{:.4g} s", seconds);
}

}  // namespace copool::detail
