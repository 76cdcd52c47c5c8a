#pragma once

#include <condition_variable>
#include <list>
#include <memory>
#include <mutex>

namespace copool::detail {

/// Something that uses an execution context and may outlive it, such as a pool.
class Tenant {
 public:
  /// The context is being destroyed, and none of its threads is running. Finish or deliver all
  /// work, and drop every timer, socket and executor of that context. This may block.
  virtual void evict() noexcept = 0;

 protected:
  ~Tenant() = default;
};

/// The tenants of one execution context.
class Tenants : public std::enable_shared_from_this<Tenants> {
 public:
  /// A tenant's registration. Declare it as the first member, so that it is destroyed last: the
  /// context then also waits for a tenant whose destructor is running on another thread.
  using Tenancy = std::shared_ptr<void>;

  [[nodiscard]] Tenancy admit(std::weak_ptr<Tenant> tenant);
  void evict_all();

 private:
  struct Entry {
    std::weak_ptr<Tenant> tenant;
    bool evicted = false;
  };

  std::mutex mutex_;
  std::condition_variable left_;
  std::list<Entry> entries_;
};

}  // namespace copool::detail
