#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/operation.hpp>
#include <copool/core/error.hpp>
#include <copool/pool/detail/loan.hpp>

#include <optional>

namespace copool::detail {

struct Errand;

/// A request for a slot. The pool settles it exactly once, on any thread, with no lock held.
struct Claim : Waiter {
  virtual void grant(Slot& slot) noexcept = 0;
  virtual void refuse(DbError error) noexcept = 0;

  std::optional<Duration> checkout_timeout;
  std::source_location where;
  /// The connect that is running for this claim, if one is. The pool's lock guards it.
  Errand* connect = nullptr;

 protected:
  ~Claim() = default;
};

/// An operation that is only ever awaited, so its handler always has an executor of its own.
class Awaited : public Operation {
 public:
  const asio::any_io_executor& home() const noexcept final;
};

/// The part of `get` and `acquire` that is the same for every type.
class CheckoutBase : public Awaited, private Claim {
 public:
  CheckoutBase(std::shared_ptr<PoolEngine> pool, const CallOptions& options,
               std::source_location called_at) noexcept;
  ~CheckoutBase() override;

 protected:
  Result<Loan> take_loan() noexcept;

 private:
  void start() noexcept final;
  void cancel(Stop why) noexcept final;
  void grant(Slot& slot) noexcept final;
  void refuse(DbError error) noexcept final;

  std::shared_ptr<PoolEngine> pool_;
  Slot* slot_ = nullptr;
  std::optional<DbError> error_;
};

/// `Holder` is a lease or a permit.
template <class Holder>
class Checkout final : public Returning<Result<Holder>, CheckoutBase> {
 public:
  using Returning<Result<Holder>, CheckoutBase>::Returning;

 private:
  Result<Holder> take_result() override {
    Result<Loan> loan = this->take_loan();
    if (!loan) return std::unexpected(std::move(loan.error()));
    return Result<Holder>(std::in_place, std::move(*loan));
  }
};

}  // namespace copool::detail
