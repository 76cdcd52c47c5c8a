#pragma once

#include <copool/pool/detail/erased_lease.hpp>

#include <exception>

namespace copool {

/// Sole use of one of a pool's connections, which is checked in when the lease is destroyed. If an
/// exception destroys the lease, as a cancelled `co_await` does, the connection is discarded. That
/// needs a local variable: a lambda capture is destroyed only after the exception has been caught.
///
/// A lease may be moved to, and destroyed on, any thread. It keeps its pool alive.
template <class C>
class [[nodiscard]] Lease {
 public:
  /// An empty lease, as is one that has been moved from, released or discarded.
  Lease() = default;
  explicit Lease(detail::ErasedLease lease) noexcept : lease_(std::move(lease)) {}
  Lease(Lease&&) noexcept = default;
  Lease& operator=(Lease&&) noexcept = default;
  ~Lease() {
    // The exception may have come between a request and its reply, which no check can see.
    if (*this && std::uncaught_exceptions() > 0) discard();
  }

  explicit operator bool() const noexcept { return lease_.connection() != nullptr; }
  /// The lease must not be empty.
  C& operator*() const noexcept { return detail::PooledConnectionOf<C>::in(*lease_.connection()); }
  C* operator->() const noexcept { return std::addressof(**this); }

  /// Checks the connection in now.
  void release() noexcept { lease_.end(/*reusable=*/true); }
  /// Destroys the connection now, which makes room for a new one.
  void discard() noexcept { lease_.end(/*reusable=*/false); }

 private:
  detail::ErasedLease lease_;
};

}  // namespace copool
