#include "sqlite/run/corruption_flag.hpp"

#include <boost/asio/post.hpp>

namespace copool::detail {

void CorruptionFlag::raise(const DbError& cause) {
  bool was_set = false;
  dispatcher_.update([&](Locked& locked) {
    was_set = locked->corruption.has_value();
    if (!was_set) set(locked, cause);
  });
  if (was_set) return;
  const PoolContext& context = dispatcher_.context();
  context.notifier->publish_state();
  context.log.error("calls are refused until a reopen, reset or restore: {}", cause.message());
}

void CorruptionFlag::set(Locked& locked, std::optional<DbError> cause) {
  assert(set_ == locked->corruption.has_value());
  const bool corrupt = cause.has_value();
  locked->corruption = std::move(cause);
  if (set_.exchange(corrupt) == corrupt || !callback_ || locked->lifecycle.is_shut_down()) return;
  unreported_.push_back(corrupt);
  // One at a time, so that they keep their order on an executor with many threads.
  if (unreported_.size() == 1) post_callback(locked);
}

void CorruptionFlag::post_callback(Locked& /*locked*/) {
  asio::post(dispatcher_.executor(), [this, alive = owner_.lock()] { run_callback(); });
}

void CorruptionFlag::run_callback() {
  const auto report = dispatcher_.with_lock(
      dispatcher_.now(), [&](Locked&) { return std::pair(callback_, bool{unreported_.front()}); });
  if (report.first) {
    const Result<void> told = attempt([&] { return report.first->run(report.second); });
    if (!told) {
      dispatcher_.context().log.error("in the corruption callback, {}", told.error().message());
    }
  }
  dispatcher_.with_lock(dispatcher_.now(), [&](Locked& locked) {
    unreported_.pop_front();
    if (!unreported_.empty()) post_callback(locked);
  });
}

void CorruptionFlag::set_callback(Callback<bool> callback) {
  // The old one may hold the pool's last handle, so it is destroyed without the lock.
  auto other = callback ? std::make_shared<Callback<bool>>(std::move(callback)) : nullptr;
  dispatcher_.with_lock(dispatcher_.now(), [&](Locked&) { callback_.swap(other); });
}

void CorruptionFlag::reset_in_child(SharedState& state) noexcept {
  set_ = false;
  state.corruption.reset();
}

}  // namespace copool::detail
