#include "core/stats/pool_registry.hpp"

#include <list>
#include <mutex>

namespace copool::detail::pool_registry {
namespace {

struct Entries {
  std::mutex mutex;
  std::list<std::function<void(Inventory&)>> entries;
};

/// Never destroyed, since a pool with static storage may outlive any other static.
Entries& all_entries() {
  static Entries& instance = *new Entries;
  return instance;
}

}  // namespace

Registration add(std::function<void(Inventory&)> describe) {
  std::unique_lock lock(all_entries().mutex);
  const auto entry = all_entries().entries.insert(all_entries().entries.end(), std::move(describe));
  lock.unlock();
  return {&*entry, [entry](void*) {
            const std::scoped_lock leaving(all_entries().mutex);
            all_entries().entries.erase(entry);
          }};
}

Inventory take() {
  Inventory inventory;
  const std::scoped_lock lock(all_entries().mutex);
  for (const auto& describe : all_entries().entries) describe(inventory);
  return inventory;
}

}  // namespace copool::detail::pool_registry
