#include "support/manual_clock.hpp"

#include <boost/asio/post.hpp>

namespace copool::test {

class ManualClock::ManualAlarm final : public detail::Alarm {
 public:
  ManualAlarm(std::shared_ptr<ManualClock> clock, boost::asio::any_io_executor executor,
              std::function<void()> fire)
      : clock_(std::move(clock)), executor_(std::move(executor)), fire_(std::move(fire)) {
    const std::scoped_lock lock(clock_->mutex_);
    clock_->alarms_.insert(this);
  }
  ~ManualAlarm() override {
    const std::scoped_lock lock(clock_->mutex_);
    clock_->alarms_.erase(this);
  }

  void ring_if_due() {
    if (deadline_ > clock_->now()) return;
    deadline_ = detail::never;
    boost::asio::post(executor_, fire_);
  }

 private:
  void arm(detail::TimePoint deadline) override {
    const std::scoped_lock lock(clock_->mutex_);
    deadline_ = deadline;
    ring_if_due();
  }

  std::shared_ptr<ManualClock> clock_;
  boost::asio::any_io_executor executor_;
  std::function<void()> fire_;
  detail::TimePoint deadline_ = detail::never;
};

void ManualClock::advance(Duration by) {
  const std::scoped_lock lock(mutex_);
  now_ = now() + by;
  for (ManualAlarm* alarm : alarms_) alarm->ring_if_due();
}

std::unique_ptr<detail::Alarm> ManualClock::make_alarm(const boost::asio::any_io_executor& executor,
                                                       std::function<void()> fire) {
  return std::make_unique<ManualAlarm>(shared_from_this(), executor, std::move(fire));
}

}  // namespace copool::test
