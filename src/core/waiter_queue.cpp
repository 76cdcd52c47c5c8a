#include "core/waiter_queue.hpp"

#include <algorithm>

namespace copool::detail {

void WaiterQueue::push(Waiter& waiter) noexcept {
  arrivals_.push_back(waiter);
  if (waiter.deadline == never) return;
  if (sorted_.empty() || sorted_.back().deadline <= waiter.deadline) {
    sorted_.push_back(waiter);
  } else {
    unsorted_.insert(unsorted_.end(), waiter);
  }
}

void WaiterQueue::insert(Waiter& waiter,
                         const std::function<bool(const Waiter&)>& is_later) noexcept {
  const auto next = std::ranges::find_if(arrivals_, is_later);
  push(waiter);
  arrivals_.splice(next, arrivals_, arrivals_.iterator_to(waiter));
}

void WaiterQueue::remove(Waiter& waiter) noexcept {
  arrivals_.erase(arrivals_.iterator_to(waiter));
  if (waiter.by_deadline.is_linked()) {
    sorted_.erase(sorted_.iterator_to(waiter));
  } else if (waiter.out_of_order.is_linked()) {
    unsorted_.erase(unsorted_.iterator_to(waiter));
  }
}

Waiter* WaiterQueue::pop() noexcept {
  Waiter* const waiter = front();
  if (waiter != nullptr) remove(*waiter);
  return waiter;
}

Waiter* WaiterQueue::pop_expired(TimePoint now) noexcept {
  const TimePoint deadline = next_deadline();
  if (deadline > now || deadline == never) return nullptr;
  const bool in_order = !sorted_.empty() && sorted_.front().deadline == deadline;
  Waiter& waiter = in_order ? sorted_.front() : *unsorted_.begin();
  remove(waiter);
  return &waiter;
}

TimePoint WaiterQueue::next_deadline() const noexcept {
  return std::min(sorted_.empty() ? never : sorted_.front().deadline,
                  unsorted_.empty() ? never : unsorted_.begin()->deadline);
}

}  // namespace copool::detail
