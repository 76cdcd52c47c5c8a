#include "core/async/shutdown_listeners.hpp"

namespace copool::detail {

ShutdownListeners::Registration ShutdownListeners::add(std::weak_ptr<void> owner,
                                                       std::function<void()> on_shutdown) {
  std::unique_lock lock(mutex_);
  const auto entry =
      listeners_.insert(listeners_.begin(), Listener{std::move(owner), std::move(on_shutdown)});
  lock.unlock();
  return {this, [self = shared_from_this(), entry](void*) {
            const std::scoped_lock removing(self->mutex_);
            self->listeners_.erase(entry);
            self->removed_.notify_all();
          }};
}

void ShutdownListeners::notify_all() {
  std::unique_lock lock(mutex_);
  // Notified listeners move to the back, so the front is always the next one.
  while (!listeners_.empty() && !listeners_.front().notified) {
    Listener& listener = listeners_.front();
    std::shared_ptr<void> owner = listener.owner.lock();
    if (!owner) {
      removed_.wait(lock);  // its destructor is running
      continue;
    }
    listener.notified = true;
    listeners_.splice(listeners_.end(), listeners_, listeners_.begin());
    lock.unlock();
    listener.on_shutdown();
    owner.reset();
    lock.lock();
  }
}

}  // namespace copool::detail
