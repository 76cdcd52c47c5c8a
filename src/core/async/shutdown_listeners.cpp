#include "core/async/shutdown_listeners.hpp"

namespace copool::detail {

Tenants::Tenancy Tenants::admit(std::weak_ptr<Tenant> tenant) {
  std::unique_lock lock(mutex_);
  const auto entry = entries_.insert(entries_.begin(), Entry{std::move(tenant)});
  lock.unlock();
  return {this, [self = shared_from_this(), entry](void*) {
            const std::scoped_lock leaving(self->mutex_);
            self->entries_.erase(entry);
            self->left_.notify_all();
          }};
}

void Tenants::evict_all() {
  std::unique_lock lock(mutex_);
  // Evicted entries move to the back, so the front is always the next to deal with.
  while (!entries_.empty() && !entries_.front().evicted) {
    std::shared_ptr<Tenant> tenant = entries_.front().tenant.lock();
    if (!tenant) {
      left_.wait(lock);  // its destructor is running
      continue;
    }
    entries_.front().evicted = true;
    entries_.splice(entries_.end(), entries_, entries_.begin());
    lock.unlock();
    tenant->evict();
    tenant.reset();
    lock.lock();
  }
}

}  // namespace copool::detail
