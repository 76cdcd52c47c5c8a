#include <copool/sqlite/subscription.hpp>

#include "sqlite/db_pool_impl.hpp"

namespace copool {
namespace detail {

/// One subscription's unread changes, and the calls of `next` that wait for some.
class Subscriber final : public CommitListener {
 public:
  class Next final : public Returning<Result<Changes>>, public Waiter {
   public:
    explicit Next(std::shared_ptr<Subscriber> subscriber) : subscriber_(std::move(subscriber)) {}
    void finish(Result<Changes> result) {
      result_ = std::move(result);
      deliver();
    }

   private:
    void start() noexcept override { std::shared_ptr(subscriber_)->wait(*this); }
    void cancel(Stop why) noexcept override { std::shared_ptr(subscriber_)->withdraw(*this, why); }
    Result<Changes> take_result() override { return std::move(result_); }

    const std::shared_ptr<Subscriber> subscriber_;
    Result<Changes> result_;
  };

  Subscriber(std::shared_ptr<CommitNotifier> notifier, const std::vector<std::string>& tables)
      : notifier_(std::move(notifier)), wanted_{{tables.begin(), tables.end()}, tables.empty()} {
    notifier_->add(*this, CommitNotifier::NotifyOrder::Last);
  }
  ~Subscriber() { notifier_->remove(*this); }

 private:
  void changed(const TableSet& tables) noexcept override {
    if (!tables.affects(wanted_)) return;
    const Lock lock(mutex_);
    unread_.add(tables);
    if (!wanted_.all) {
      std::erase_if(unread_.tables,
                    [&](const auto& name) { return !wanted_.tables.contains(name); });
    }
    serve();
  }

  void state_changed(bool open) noexcept override {
    const Lock lock(mutex_);
    open_ = open;
    serve();
  }

  void wait(Next& next) {
    const Lock lock(mutex_);
    waiters_.push(next);
    serve();
  }

  void withdraw(Next& next, Stop why) {
    const Lock lock(mutex_);
    if (!next.queued()) return;
    waiters_.remove(next);
    next.finish(std::unexpected(stop_error(why)));
  }

  void serve() REQUIRES(mutex_) {
    while (!waiters_.empty() && (!unread_.empty() || !open_)) {
      auto& next = static_cast<Next&>(*waiters_.pop());
      if (unread_.empty()) {
        next.finish(std::unexpected(not_open()));
        continue;
      }
      const TableSet changes = std::exchange(unread_, {});
      const auto& names = changes.all ? wanted_.tables : changes.tables;
      next.finish(Changes{{names.begin(), names.end()}, changes.all});
    }
  }

  const std::shared_ptr<CommitNotifier> notifier_;
  const TableSet wanted_;
  Mutex mutex_;
  TableSet unread_ GUARDED_BY(mutex_);
  WaiterQueue waiters_ GUARDED_BY(mutex_);
  bool open_ GUARDED_BY(mutex_) = false;
};

}  // namespace detail

bool Changes::contains(std::string_view table) const noexcept {
  const std::string name(table);
  return all || std::ranges::any_of(tables, [&](const std::string& changed) {
           return sqlite3_stricmp(changed.c_str(), name.c_str()) == 0;
         });
}

asio::awaitable<Result<Changes>> Subscription::next() const {
  return detail::await_operation<detail::Subscriber::Next>(subscriber_);
}

Subscription DbPool::subscribe(const std::vector<std::string>& tables) const {
  return Subscription(std::make_shared<detail::Subscriber>(impl_->context().notifier, tables));
}

}  // namespace copool
