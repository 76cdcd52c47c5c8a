#include "pool/pool_state.hpp"

#include <spdlog/fmt/fmt.h>

#include <cassert>

namespace copool::detail {
namespace {

/// What is wrong with the options, if anything is.
std::optional<std::string> fault_in(const PoolOptions& options, std::string_view size_name) {
  if (options.max_size == 0) return fmt::format("{} must be at least 1", size_name);
  if (options.min_idle > options.max_size) return "min_idle must not exceed max_size";
  if (options.checkout_timeout < Duration::zero()) return "checkout_timeout must not be negative";
  for (const auto& [name, value] : {std::pair{"max_lifetime", options.max_lifetime},
                                    {"idle_timeout", options.idle_timeout},
                                    {"maintenance_interval", options.maintenance_interval},
                                    {"leak_threshold", options.leak_threshold}}) {
    if (value <= Duration::zero()) return fmt::format("{} must be positive", name);
  }
  return std::nullopt;
}

}  // namespace

PoolState::PoolState(const PoolOptions& options, PoolContent content, MetricsRecorder& recorder)
    : options_(options), content_(content), recorder_(recorder) {
  if (const auto fault = fault_in(options, content == PoolContent::Permits ? "size" : "max_size")) {
    refusal_ = error(DbError::Other, "the option " + *fault);
  }
}

PooledConnection* PoolState::try_lease(Change change, std::source_location where) {
  PooledConnection* const connection = refusal_ ? nullptr : take_idle(change);
  if (connection != nullptr) lease(change, *connection, where, change.now);
  return connection;
}

PooledConnection* PoolState::acquire(Change change, CheckoutRequest& request) {
  request.arrived = change.now;
  if (PooledConnection* const connection = try_lease(change, request.where)) return connection;
  refusal_ ? refuse(change, request, *refusal_) : enqueue(change, request);
  return nullptr;
}

PooledConnection* PoolState::take_idle(Change change) {
  while (!idle_.empty()) {
    std::unique_ptr<PooledConnection> connection = std::move(idle_.back());
    idle_.pop_back();
    if (!is_expired(*connection, change.now) &&
        !(options_.test_on_checkout && is_dirty(*connection, change.effects))) {
      return connection.release();
    }
    destroy(change, std::move(connection));
  }
  if (content_ != PoolContent::Permits || size_ == options_.max_size) return nullptr;
  ++size_;
  recorder_.created();
  return new PooledConnection;
}

void PoolState::enqueue(Change change, CheckoutRequest& request) {
  assert(idle_.empty() && !request.queued());
  const Duration timeout = timeout_or(request.checkout_timeout, options_.checkout_timeout);
  const std::size_t room = capacity() - std::min(capacity(), size_ - destroying_);
  if (request.cancelled != nullptr && request.cancelled->requested()) {
    refuse(change, request, error(DbError::Cancelled, "the checkout was cancelled"));
  } else if (timeout == Duration::zero()) {
    // Without this, a pool whose callers never wait would never get a connection.
    if (size_ < capacity() && connecting_ == 0) connect(change, nullptr);
    time_out(change, request, /*connecting=*/room > 0);
  } else if (waiting_.size() >= room && waiting_.size() - room >= options_.max_waiters) {
    refuse(change, request,
           error(DbError::Overloaded,
                 fmt::format("the queue is full (max_waiters is {})", options_.max_waiters)));
  } else {
    request.deadline = after(request.arrived, timeout);
    request.waits_in = this;
    waiting_.push(request);
  }
  rebalance(change);
}

void PoolState::dequeue(CheckoutRequest& request) {
  ConnectionTask* const task = std::exchange(request.connect, nullptr);
  request.waits_in = nullptr;
  const bool is_requester = task != nullptr || std::erase(stalled_, &request) > 0;
  if (request.queued()) (is_requester ? requesters_ : waiting_).remove(request);
  if (task == nullptr) return;

  // The connect goes on for whoever comes next, but only for as long as the pool allows.
  task->requester = nullptr;
  if (task->queued()) {
    tasks_.remove(*task);
    task->deadline = after(task->arrived, task_timeout(options_));
    tasks_.push(*task);
  }
}

void PoolState::withdraw(Change change, CheckoutRequest& request) {
  if (request.waits_in != this) return;
  refuse(change, request, error(DbError::Cancelled, "the checkout was cancelled"));
  rebalance(change);
}

CheckoutRequest* PoolState::take_waiter(Change change) {
  auto* const request =
      stalled_.empty() ? static_cast<CheckoutRequest*>(waiting_.front()) : stalled_.front();
  if (request == nullptr) return nullptr;
  dequeue(*request);
  rebalance(change);
  return request;
}

void PoolState::refuse(Change change, CheckoutRequest& request, DbError why) {
  dequeue(request);
  change.effects.add(PoolEffects::Refuse{&request, std::move(why)});
}

void PoolState::time_out(Change change, CheckoutRequest& request, bool connecting) {
  const Duration timeout = timeout_or(request.checkout_timeout, options_.checkout_timeout);
  std::string text = "the checkout timed out after " + describe(timeout);
  if (connecting) {
    text += " while connecting";
  } else {
    text += fmt::format(" with {} of {} {}(s) in use", leased_.size(), options_.max_size, noun());
  }
  const bool limited = !connecting && server_limit_ && server_limit_->size < options_.max_size;
  if (limited) text += ", and the server allows no more: " + server_limit_->cause.message();
  recorder_.timed_out();
  refuse(
      change, request,
      error(DbError::Timeout, text).with_sqlstate(limited ? server_limit_->cause.sqlstate() : ""));
}

void PoolState::lease(Change change, PooledConnection& connection, std::source_location where,
                      TimePoint asked) {
  connection.since = change.now;
  connection.leased_at = where;
  connection.deadline = after(change.now, options_.leak_threshold);
  leased_.push(connection);
  recorder_.checked_out(change.now - asked);
  change.effects.deadline_changed |= connection.deadline != never;
}

bool PoolState::check_in(Change change, PooledConnection& connection, bool reusable) {
  assert(connection.queued() && "only a leased connection is checked in");
  leased_.remove(connection);
  recorder_.checked_in(change.now - connection.since);
  std::unique_ptr<PooledConnection> owned(&connection);
  if (!reusable || refusal_) {
    destroy(change, std::move(owned));
  } else if (content_ == PoolContent::ResetConnections) {
    reset(change, std::move(owned));
    return false;
  } else if (requesters_.empty() && waiting_.empty() && options_.leak_threshold == no_timeout) {
    connection.since = change.now;  // the common case, which gives `rebalance` nothing to do
    idle_.push_back(std::move(owned));
  } else {
    place(change, std::move(owned), nullptr);
    rebalance(change);
  }
  return true;
}

void PoolState::place(Change change, std::unique_ptr<PooledConnection> connection,
                      CheckoutRequest* request) {
  if (refusal_) return destroy(change, std::move(connection));

  while (request == nullptr) {
    request =
        static_cast<CheckoutRequest*>(requesters_.empty() ? waiting_.front() : requesters_.front());
    if (request == nullptr) {
      connection->since = change.now;
      idle_.push_back(std::move(connection));
      return;
    }
    if (request->deadline <= change.now) {
      time_out(change, *request, request->connect != nullptr);
      request = nullptr;
    }
  }
  dequeue(*request);
  lease(change, *connection, request->where, request->arrived);
  change.effects.add(PoolEffects::Grant{request, connection.release()});
}

void PoolState::destroy(Change change, std::unique_ptr<PooledConnection> connection) {
  // It counts until it is gone, or there could be more than max_size for a moment.
  ++destroying_;
  change.effects.add(PoolEffects::Destroy{std::move(connection)});
}

void PoolState::destroyed(Change change) {
  assert(destroying_ > 0);
  --destroying_;
  --size_;
  rebalance(change);
}

void PoolState::rebalance(Change change) {
  if (server_limit_ && server_limit_->retry <= change.now) raise_limit();
  while (size_ < capacity() && !stalled_.empty()) {
    connect(change, stalled_.front());
    stalled_.erase(stalled_.begin());
  }
  while (size_ < capacity() && !waiting_.empty()) {
    auto& request = static_cast<CheckoutRequest&>(*waiting_.pop());
    requesters_.push(request);
    connect(change, &request);
  }
  if (refusal_ && size_ == 0) complete_waiters(change, [](PoolWaiter&) { return 0U; });
  recorder_.set_waiters(requesters_.size() + waiting_.size());
  change.effects.deadline_changed = true;

  assert(size_ <= options_.max_size);
  assert(idle_.size() + leased_.size() + connecting_ + destroying_ <= size_);
  assert(idle_.empty() || (requesters_.empty() && waiting_.empty()));
}

bool PoolState::is_dirty(const PooledConnection& connection, PoolEffects& effects) noexcept {
  try {
    return connection.has_pending_data();
  } catch (...) {
    effects.add(PoolEffects::LogError{current_error("has_pending_data").message()});
    return true;
  }
}

bool PoolState::is_expired(const PooledConnection& connection, TimePoint now) const noexcept {
  return now >= connection.retires || now - connection.since >= options_.idle_timeout;
}

DbError PoolState::error(DbError::Kind kind, std::string_view text) const {
  return {kind, fmt::format("{}: {}", options_.name, text)};
}

}  // namespace copool::detail
