#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/closure.hpp>
#include <copool/core/detail/operation.hpp>
#include <copool/core/inventory.hpp>

#include <boost/asio/this_coro.hpp>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <source_location>
#include <string>

namespace spdlog {
class logger;
}

namespace copool {

struct CircuitBreakerOptions {
  /// This many failures in a row open the circuit.
  std::size_t failure_threshold = 5;
  /// How long it then refuses calls before it lets one through as a probe.
  Duration open_for = std::chrono::seconds(30);
  /// Which errors are failures; the others show that the service answers. Unset, all are.
  std::function<bool(const DbError&)> is_failure = nullptr;
  std::string name = "breaker";
  /// Unset, spdlog's default logger.
  std::shared_ptr<spdlog::logger> logger = nullptr;
  /// Whether a `std::expected` with an error of your own type is a failure, which `is_failure` sees
  /// as `Other`. Otherwise it counts as a success, and a warning is logged once.
  bool strict = false;
};

namespace detail {

class Circuit;

/// Permission to make one call. Destroyed without a report, it counts as neither success nor
/// failure.
class BreakerPermit {
 public:
  static Result<BreakerPermit> request(std::shared_ptr<Circuit> circuit);
  BreakerPermit(BreakerPermit&&) noexcept = default;
  BreakerPermit& operator=(BreakerPermit&&) = delete;
  ~BreakerPermit();

  /// `error` is null for a success.
  void report(const DbError* error);
  /// The call returned an error of the user's own type.
  void report_own_error();

 private:
  BreakerPermit(std::shared_ptr<Circuit> circuit, std::uint64_t generation) noexcept
      : circuit_(std::move(circuit)), generation_(generation) {}

  std::shared_ptr<Circuit> circuit_;
  std::uint64_t generation_;
};

class Connector;

}  // namespace detail

/// Stops calling a service that keeps failing, and tries it again later.
/// A cheap, copyable, thread-safe handle.
class CircuitBreaker {
 public:
  using State = BreakerInfo::State;

  explicit CircuitBreaker(const asio::any_io_executor& executor, CircuitBreakerOptions options = {},
                          std::source_location where = std::source_location::current());
  // There is no move, so that no handle is ever empty.
  CircuitBreaker(const CircuitBreaker&) = default;
  CircuitBreaker& operator=(const CircuitBreaker&) = default;
  ~CircuitBreaker() = default;

  /// Awaits `work` on the caller's executor and returns its outcome as a `Result`, never a nested
  /// one. While the circuit is open it fails with `Acquire` at once, and `work` never starts.
  ///
  /// A returned error is a failure, and so is a throw, which fails with `Interact`. Cancellation is
  /// passed on to `work`, and does not count.
  template <class T>
  auto call(asio::awaitable<T> work) const {
    return guard<std::conditional_t<detail::is_result<T>, T, Result<T>>>(circuit_, std::move(work));
  }

  State state() const;

 private:
  friend detail::Connector;

  template <class Outcome, class T>
  static asio::awaitable<Outcome> guard(std::shared_ptr<detail::Circuit> circuit,
                                        asio::awaitable<T> work) {
    Result<detail::BreakerPermit> permit = detail::BreakerPermit::request(std::move(circuit));
    if (!permit) co_return std::unexpected(std::move(permit.error()));

    const asio::cancellation_state caller = co_await asio::this_coro::cancellation_state;
    const auto cancelled = [&] { return caller.cancelled() != asio::cancellation_type::none; };
    std::optional<Outcome> outcome;
    try {
      if constexpr (std::is_void_v<T>) {
        co_await std::move(work);
        outcome.emplace();
      } else {
        outcome.emplace(co_await std::move(work));
      }
    } catch (...) {
      const DbError error = detail::current_error("the guarded call");
      outcome.emplace(std::unexpect, cancelled() ? error.with_kind(DbError::Cancelled) : error);
    }
    if (!detail::holds_error(&*outcome)) {
      permit->report(nullptr);
    } else if (!cancelled()) {
      outcome->has_value() ? permit->report_own_error() : permit->report(&outcome->error());
    }
    co_return std::move(*outcome);
  }

  std::shared_ptr<detail::Circuit> circuit_;
};

}  // namespace copool
