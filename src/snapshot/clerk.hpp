#pragma once

#include "core/async/completion_queue.hpp"
#include "core/thread/worker_thread.hpp"
#include "core/waiter_queue.hpp"

#include <copool/core/error.hpp>

namespace copool::detail {

class Clerk;

/// A short piece of blocking work. It can be cancelled until it starts, and where it heeds `stop`.
class Chore : public Operation, public Waiter {
 public:
  explicit Chore(std::shared_ptr<Clerk> clerk) : clerk_(std::move(clerk)) {}
  const asio::any_io_executor& default_executor() const noexcept final;

  /// Throws if it fails.
  virtual void run() = 0;
  Result<void> status;
  StopFlag stop;

 protected:
  const std::shared_ptr<Clerk> clerk_;

 private:
  void start() noexcept final;
  void cancel(Stop why) noexcept final;
  bool fail_after_fork() noexcept final;
};

/// Runs chores in order, on a strand that has a thread only while there are any.
class Clerk final : public Tenant {
 public:
  /// `blocking` may be empty.
  static std::shared_ptr<Clerk> create(const asio::any_io_executor& home,
                                       const asio::any_io_executor& blocking);

  void submit(Chore& chore) noexcept;
  void cancel(Chore& chore, Stop why) noexcept;
  const asio::any_io_executor& home() const noexcept { return lodger_.home; }

 private:
  Chore* next();
  void set_running(Chore* chore);
  NextAction turn();
  void evict() noexcept override;
  void reset_in_child();

  std::array<Tenants::Tenancy, 3> tenancies_;
  /// Drops the home executor when its context goes, which need not be the first to.
  struct Lodger final : Tenant {
    void evict() noexcept override { home = nullptr; }
    asio::any_io_executor home;
  } lodger_;
  std::optional<WorkerThread> strand_;

  Mutex mutex_;
  WaiterQueue queue_ GUARDED_BY(mutex_);
  Chore* running_ GUARDED_BY(mutex_) = nullptr;
  bool evicted_ GUARDED_BY(mutex_) = false;
  const ForkHandler at_fork_{[this] { reset_in_child(); }, {mutex_}};
};

}  // namespace copool::detail
