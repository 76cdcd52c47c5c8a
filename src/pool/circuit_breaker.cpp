#include <copool/pool/circuit_breaker.hpp>

#include "core/async/completion_queue.hpp"
#include "core/stats/pool_registry.hpp"
#include "core/strictness.hpp"

namespace copool {
namespace detail {

/// The state of a `CircuitBreaker`. It needs no timer: time is read when a call asks to permit.
class Circuit {
 public:
  using State = CircuitBreaker::State;

  Circuit(std::shared_ptr<Clock> clock, CircuitBreakerOptions options, std::source_location where)
      : clock_(std::move(clock)),
        options_(std::move(options)),
        log_(options_.logger, options_.name),
        strictness_(options_.strict, log_),
        made_at_(where),
        listing_(pool_registry::add([this, where](Inventory& all) {
          all.breakers.push_back(
              {options_.name, state(), options_.failure_threshold, options_.open_for, where});
        })) {}

  State state() const {
    const Lock lock(mutex_);
    if (!cause_) return State::Closed;
    return clock_->now() < reopens_ ? State::Open : State::HalfOpen;
  }

  /// Returns the generation in which the call began.
  Result<std::uint64_t> admit() {
    if (options_.failure_threshold == 0) return bad_option("failure_threshold must be at least 1");
    if (options_.open_for < Duration::zero()) return bad_option("open_for must not be negative");

    const Lock lock(mutex_);
    if (!cause_) return generation_;
    if (probing_ || clock_->now() < reopens_) {
      return std::unexpected(DbError(
          DbError::Acquire,
          fmt::format("{}: the circuit is open after: {}", options_.name, cause_->message())));
    }
    probing_ = true;
    return generation_;
  }

  void forget(std::uint64_t generation) {
    const Lock lock(mutex_);
    if (generation == generation_) probing_ = false;
  }

  void record(std::uint64_t generation, const DbError* error) {
    if (error != nullptr && error->kind() == DbError::Cancelled) return forget(generation);
    const bool failed = error != nullptr && is_failure(*error);
    {
      const Lock lock(mutex_);
      // A slow call from before the last change says nothing about the service as it is now.
      if (generation != generation_) return;
      failures_ = failed ? failures_ + 1 : 0;
      const bool was_probe = std::exchange(probing_, false);
      if (!was_probe && failures_ < options_.failure_threshold) return;
      ++generation_;
      if (!failed) return cause_.reset();
      cause_ = *error;
      reopens_ = after(clock_->now(), options_.open_for);
    }
    log_.warn("the circuit is open for {} after: {}", describe(options_.open_for), *error);
  }

  bool rejects_own_error() const {
    return strictness_.rejects_own_error({made_at_}, "it cannot open the circuit");
  }

 private:
  std::unexpected<DbError> bad_option(std::string_view fault) const {
    return std::unexpected(
        DbError(DbError::Other, fmt::format("{}: the option {}", options_.name, fault)));
  }

  bool is_failure(const DbError& error) const {
    try {
      return !options_.is_failure || options_.is_failure(error);
    } catch (...) {
      log_.error("{}", current_error("is_failure").message());
      return true;
    }
  }

  const std::shared_ptr<Clock> clock_;
  const CircuitBreakerOptions options_;

  const Log log_;
  const Strictness strictness_;
  const std::source_location made_at_;

  mutable Mutex mutex_;
  /// The failure that opened the circuit; empty while it is closed.
  std::optional<DbError> cause_ GUARDED_BY(mutex_);
  TimePoint reopens_ GUARDED_BY(mutex_);
  std::size_t failures_ GUARDED_BY(mutex_) = 0;
  /// Counts the times that the circuit opened or closed.
  std::uint64_t generation_ GUARDED_BY(mutex_) = 0;
  bool probing_ GUARDED_BY(mutex_) = false;
  /// Last, since the registry may look at all the rest for as long as it exists.
  const pool_registry::Registration listing_;
};

Result<BreakerPermit> BreakerPermit::request(std::shared_ptr<Circuit> circuit) {
  Result<std::uint64_t> generation = circuit->admit();
  if (!generation) return std::unexpected(std::move(generation.error()));
  return BreakerPermit(std::move(circuit), *generation);
}

BreakerPermit::~BreakerPermit() {
  if (circuit_) circuit_->forget(generation_);
}

void BreakerPermit::report(const DbError* error) {
  std::exchange(circuit_, nullptr)->record(generation_, error);
}

void BreakerPermit::report_own_error() {
  const DbError error(DbError::Other, own_error().message());
  report(circuit_->rejects_own_error() ? &error : nullptr);
}

}  // namespace detail

CircuitBreaker::CircuitBreaker(const asio::any_io_executor& executor, CircuitBreakerOptions options,
                               std::source_location where)
    : circuit_(std::make_shared<detail::Circuit>(detail::CompletionQueue::of(executor).clock(),
                                                 std::move(options), where)) {}

CircuitBreaker::State CircuitBreaker::state() const { return circuit_->state(); }

}  // namespace copool
