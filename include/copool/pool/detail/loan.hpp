#pragma once

#include <copool/core/detail/scoped_use.hpp>
#include <copool/core/detail/waiter.hpp>

#include <memory>
#include <source_location>
#include <utility>

namespace copool::detail {

class PoolEngine;

/// What a pool keeps about one connection. While it is leased, its deadline is the leak warning's.
struct Slot : Waiter {
  Slot() = default;
  Slot(const Slot&) = delete;
  Slot& operator=(const Slot&) = delete;
  virtual ~Slot() = default;

  virtual bool has_pending_data() const { return false; }

  TimePoint retires = never;
  /// When it was last leased, or became idle.
  TimePoint since;
  std::source_location leased_at;
};

template <class C>
struct SlotOf final : Slot {
  explicit SlotOf(C&& made) : connection(std::move(made)) {}
  static C& in(Slot& slot) noexcept { return static_cast<SlotOf&>(slot).connection; }

  bool has_pending_data() const override { return connection.has_pending_data(); }

  C connection;
};

/// Has sole use of a slot, and checks it in when destroyed.
class Loan {
 public:
  Loan() = default;
  Loan(std::shared_ptr<PoolEngine> pool, Slot& slot) noexcept
      : pool_(std::move(pool)), slot_(&slot) {}
  Loan(Loan&& other) noexcept
      : pool_(std::move(other.pool_)),
        slot_(std::exchange(other.slot_, nullptr)),
        use_(std::move(other.use_)) {}
  Loan& operator=(Loan&& other) noexcept;
  ~Loan() {
    if (slot_ != nullptr) end(/*reusable=*/true);
  }

  Slot* slot() const noexcept { return slot_; }
  /// Has a request's scope count the slot as held, until the loan ends.
  void count_as(ScopedUse use) noexcept {
    use_ = std::move(use);
    use_.lease();
  }
  /// Does nothing if the loan has ended.
  void end(bool reusable) noexcept;

 private:
  std::shared_ptr<PoolEngine> pool_;
  Slot* slot_ = nullptr;
  ScopedUse use_;
};

}  // namespace copool::detail
