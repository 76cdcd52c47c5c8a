#pragma once

#include <copool/core/detail/scoped_use.hpp>
#include <copool/core/detail/waiter.hpp>

#include <memory>
#include <source_location>
#include <utility>

namespace copool::detail {

class PoolImpl;

/// What a pool keeps about one connection. While it is leased, its deadline is the leak warning's.
struct PooledConnection : Waiter {
  PooledConnection() = default;
  PooledConnection(const PooledConnection&) = delete;
  PooledConnection& operator=(const PooledConnection&) = delete;
  virtual ~PooledConnection() = default;

  virtual bool has_pending_data() const { return false; }

  TimePoint retires = never;
  /// When it was last leased, or became idle.
  TimePoint since;
  std::source_location leased_at;
};

template <class C>
struct PooledConnectionOf final : PooledConnection {
  explicit PooledConnectionOf(C&& made) : connection(std::move(made)) {}
  static C& in(PooledConnection& erased) noexcept {
    return static_cast<PooledConnectionOf&>(erased).connection;
  }

  bool has_pending_data() const override { return connection.has_pending_data(); }

  C connection;
};

/// Has sole use of a connection, and checks it in when destroyed.
class ErasedLease {
 public:
  ErasedLease() = default;
  ErasedLease(std::shared_ptr<PoolImpl> pool, PooledConnection& connection) noexcept
      : pool_(std::move(pool)), connection_(&connection) {}
  ErasedLease(ErasedLease&& other) noexcept
      : pool_(std::move(other.pool_)),
        connection_(std::exchange(other.connection_, nullptr)),
        use_(std::move(other.use_)) {}
  ErasedLease& operator=(ErasedLease&& other) noexcept;
  ~ErasedLease() {
    if (connection_ != nullptr) end(/*reusable=*/true);
  }

  PooledConnection* connection() const noexcept { return connection_; }
  /// Makes a request's scope count the connection as held, until the lease ends.
  void count_as(ScopedUse use) noexcept {
    use_ = std::move(use);
    use_.lease();
  }
  /// Does nothing if the lease has ended.
  void end(bool reusable) noexcept;

 private:
  std::shared_ptr<PoolImpl> pool_;
  PooledConnection* connection_ = nullptr;
  ScopedUse use_;
};

}  // namespace copool::detail
