#pragma once

#include <copool/core/detail/waiter.hpp>

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>
#include <cstddef>
#include <functional>

namespace copool::detail {

/// Waiters in arrival order, which can also be found by deadline. Its owner's lock guards it.
///
/// Waiters mostly share one timeout, so their deadlines arrive sorted and every operation is O(1).
/// Only one whose deadline is out of order goes into a tree.
class WaiterQueue {
 public:
  void push(Waiter& waiter) noexcept;
  /// Puts `waiter` ahead of the first one for which `is_later` is true.
  void insert(Waiter& waiter, const std::function<bool(const Waiter&)>& is_later) noexcept;
  void remove(Waiter& waiter) noexcept;

  /// The waiter that came first, or null.
  Waiter* front() noexcept { return empty() ? nullptr : &arrivals_.front(); }
  const Waiter* front() const noexcept { return empty() ? nullptr : &arrivals_.front(); }
  Waiter* pop() noexcept;
  /// Removes and returns a waiter whose deadline is `now` or earlier, or null.
  Waiter* pop_expired(TimePoint now) noexcept;

  /// The earliest deadline, or `never`.
  TimePoint next_deadline() const noexcept;
  std::size_t size() const noexcept { return arrivals_.size(); }
  bool empty() const noexcept { return arrivals_.empty(); }

 private:
  template <auto Hook>
  using List = boost::intrusive::list<
      Waiter, boost::intrusive::member_hook<Waiter, boost::intrusive::list_member_hook<>, Hook>>;

  struct Earlier {
    bool operator()(const Waiter& a, const Waiter& b) const { return a.deadline < b.deadline; }
  };
  using Tree = boost::intrusive::multiset<
      Waiter, boost::intrusive::compare<Earlier>,
      boost::intrusive::member_hook<Waiter, boost::intrusive::set_member_hook<>,
                                    &Waiter::out_of_order>>;

  List<&Waiter::by_arrival> arrivals_;
  List<&Waiter::by_deadline> sorted_;
  Tree unsorted_;
};

}  // namespace copool::detail
