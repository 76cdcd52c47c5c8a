#include "core/census.hpp"

#include <list>
#include <mutex>

namespace copool::detail::census {
namespace {

struct Roll {
  std::mutex mutex;
  std::list<std::function<void(Inventory&)>> entries;
};

/// Never destroyed, since a pool with static storage may outlive any other static.
Roll& roll() {
  static Roll& instance = *new Roll;
  return instance;
}

}  // namespace

Listing enrol(std::function<void(Inventory&)> describe) {
  std::unique_lock lock(roll().mutex);
  const auto entry = roll().entries.insert(roll().entries.end(), std::move(describe));
  lock.unlock();
  return {&*entry, [entry](void*) {
            const std::scoped_lock leaving(roll().mutex);
            roll().entries.erase(entry);
          }};
}

Inventory take() {
  Inventory inventory;
  const std::scoped_lock lock(roll().mutex);
  for (const auto& describe : roll().entries) describe(inventory);
  return inventory;
}

}  // namespace copool::detail::census
