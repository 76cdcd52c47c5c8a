#pragma once

#include <copool/pool/detail/loan.hpp>

namespace copool {

/// Sole use of one of a pool's connections, which is checked in when the lease is destroyed.
///
/// A lease may be moved to, and destroyed on, any thread. It keeps its pool alive.
template <class C>
class [[nodiscard]] Lease {
 public:
  /// An empty lease, as is one that has been moved from, released or discarded.
  Lease() = default;
  explicit Lease(detail::Loan loan) noexcept : loan_(std::move(loan)) {}

  explicit operator bool() const noexcept { return loan_.slot() != nullptr; }
  /// The lease must not be empty.
  C& operator*() const noexcept { return detail::SlotOf<C>::in(*loan_.slot()); }
  C* operator->() const noexcept { return std::addressof(**this); }

  /// Checks the connection in now.
  void release() noexcept { loan_.end(/*reusable=*/true); }
  /// Destroys the connection now, which makes room for a new one.
  void discard() noexcept { loan_.end(/*reusable=*/false); }

 private:
  detail::Loan loan_;
};

}  // namespace copool
